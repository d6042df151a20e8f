"""All that the estimators, the error bars and the denoisers may ask of a model."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from dtifit_psd.fitting.constraint import Estimate, constrain
from dtifit_psd.fitting.conventions import Conventions
from dtifit_psd.fitting.declarations import ModelSpec
from dtifit_psd.fitting.least_squares import LinearFit, predict
from dtifit_psd.fitting.settings import EstimatorSettings
from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.notes import Notes
from dtifit_psd.solver.symmetric import select


def tensor_columns(table: GradientTable) -> np.ndarray:
    """−b·ggᵀ, (volumes, 6): what each of a tensor's coordinates adds to the log signal."""
    return -table.bvals[:, None] * outer_products(table.bvecs)


class VoxelPrior(Protocol):
    """What is likely within one voxel, in the parameters of denoise/field.py."""

    def __call__(self, estimate: np.ndarray, precision: np.ndarray, weight: float) -> np.ndarray:
        """Add `weight` times its precision about `estimate`, (voxels, parameters), to `precision`,
        (voxels, parameters, parameters). Returns as many times its log density's gradient."""


class SignalModel:
    """A model of the log signal. It overrides what it does otherwise than the tensor.

    Its coefficients are (columns, voxels), in the order of the design's `matrix`. `largest_b` is
    that of the table, for a constraint that depends on it.
    """

    spec: ModelSpec
    recipes: dict[str, Callable[[Any], np.ndarray]]  # each map's rows, from a chunk's `Maps`
    constrained_count = TENSOR_SIZE  # the last columns, on which the constraint acts
    conventions = Conventions()
    # Of the further coefficients, which are the constrained ones before the tensor's: the power of
    # b that makes them pure numbers, and the sizes of the blocks of `further_basis`.
    further_power = 0
    further_blocks: tuple[int, ...] = ()

    def __init__(self, settings: EstimatorSettings, largest_b: float = 0.0) -> None:
        self.settings, self.largest_b = settings, largest_b

    def check_scheme(self, table: GradientTable, notes: Notes) -> None:
        """Refuse or warn of a table that determines a tensor, but does not suit this model."""

    def check_decay(self, table: GradientTable, md: float | None, notes: Notes) -> None:
        """Warn of b-values too high or low for this model in tissue of this `md`, if known."""

    def columns(self, table: GradientTable) -> np.ndarray:
        """Those of the log-linear fit that the constraint acts on, with the tensor's last."""
        return tensor_columns(table)

    def free_columns(self, table: GradientTable) -> list[np.ndarray]:
        """Any others, besides that of ln S0."""
        return []

    def matrix_for(
        self, matrix: np.ndarray, table: GradientTable, distortion: np.ndarray
    ) -> np.ndarray:
        """The design under a gradient field: one a voxel, unless that only changes the basis."""
        return matrix

    def log_signal(self, matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """(volumes, voxels)."""
        return predict(matrix, coefficients)

    def linearise(self, matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The Jacobian of `log_signal`: (volumes, columns), or one such for each voxel."""
        return matrix

    def further_basis(self, distortion: np.ndarray | None) -> np.ndarray:
        """Columns (voxels or 1, further, further) in blocks that a rotation does not mix, and that
        it turns rigidly. They are in the coordinates that are fitted under `distortion`."""
        return np.empty((1, 0, 0))

    def voxel_prior(
        self, pilot: np.ndarray, covariance: np.ndarray, around: np.ndarray
    ) -> VoxelPrior | None:
        """A prior for this scan, from some well-measured voxels' unconstrained fits, (voxels,
        parameters), with their covariances and their neighbours' means."""
        return None

    def constrain(
        self, linear: LinearFit, floor: np.ndarray, distortion: np.ndarray | None = None
    ) -> Estimate:
        """The possible coefficients nearest to `linear`, as `constraint.constrain` describes.

        `distortion` is a chunk's, for a limit that depends on the frame.
        """
        return constrain(linear, floor, self.settings)

    def fit(self, matrix: np.ndarray, observations: Any, floor: np.ndarray) -> Estimate:
        """The constrained least-squares fit to the signal, of a model that is not log-linear.

        `observations` are a chunk's `samples.Observations`.
        """
        raise NotImplementedError

    def is_implausible(self, coefficients: np.ndarray) -> np.ndarray | bool:
        """Where fitted coefficients mean nothing, for a reason of this model's own."""
        return False


def constrain_some(
    model: SignalModel,
    linear: LinearFit,
    floor: np.ndarray,
    distortion: np.ndarray | None,
    voxels: np.ndarray,
) -> Estimate:
    """`linear` is of these `voxels` alone, and `floor` and `distortion` are the whole chunk's."""
    own = None if distortion is None else distortion[voxels]
    return model.constrain(linear, select(floor.T, voxels).T, own)
