"""A log-linear model that can follow each shell, for telling artefacts from the tensor's misfit.

Tissue does not decay exponentially with b. A tensor fitted to several shells therefore misses
whole shells, the references most of all, by far more than the noise. This model adds just enough
columns to remove that, and few enough that one corrupt sample still stands out.
"""

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.tensors import OTHER_COLUMNS
from dtifit_psd.gradients.directions import tensor_design

MOST_DECAY_COLUMNS = 5  # these follow seven shells exactly, and more with a smooth curve
DECAY_SCALE = 1000.0  # s/mm²; the decay bends most below this
LEAST_NOVELTY = 1e-3  # of a column's length; less is rounding in the table, not a new shape


def shell_model(design: Design) -> np.ndarray:
    """The matrix (volumes, columns) of a model of ln(signal), with the tensor's six columns last.

    It spans ln S0, even where that is measured, the design's other columns, and a level for each
    shell. Without shells, the level is a smooth curve in b. For one shell and its references, it
    is the plain tensor design. Only its predictions have a meaning, not its coefficients.
    """
    bvals, groups = design.table.bvals, design.table.shells
    in_lowest_shell = np.isin(np.arange(len(bvals)), groups[0]).astype(float)
    powers = [np.log1p(bvals / DECAY_SCALE) ** power for power in range(1, MOST_DECAY_COLUMNS)]
    # ln S0 and the tensor's trace already give two shells their levels.
    decays = [in_lowest_shell, *powers][: max(len(groups) - 2, 0)]

    matrix = tensor_design(bvals, design.table.bvecs)
    for column in design.matrix[:, OTHER_COLUMNS].T:
        if np.ptp(column) > 0 and _novel_part(matrix, column) is not None:
            matrix = np.column_stack([column, matrix])
    for decay in decays:  # powers are so alike that only their differences are well conditioned
        if (novel := _novel_part(matrix, decay)) is not None:
            matrix = np.column_stack([novel, matrix])
    return matrix


def _novel_part(matrix: np.ndarray, column: np.ndarray) -> np.ndarray | None:
    """The unit vector that `column` adds to the span of `matrix`, if it adds one."""
    basis = np.linalg.qr(matrix)[0]
    novel = column - basis @ (basis.T @ column)
    length = np.linalg.norm(novel)
    return novel / length if length > LEAST_NOVELTY * np.linalg.norm(column) else None
