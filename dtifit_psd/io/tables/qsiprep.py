"""Recognise QSIPrep's output, whose .bvec is not in FSL's frame.

BIDS and FSL reverse a .bvec's x axis where the image's determinant is positive. QSIPrep stores such
images (LPS), and writes its .bvec in plain voxel axes. The .b beside it, in world axes, is right.
"""

from pathlib import Path

import numpy as np

from dtifit_psd.gradients.table import RawTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.tables.agreement import mirror_axis

QSIPREP_AXES = "LPS"


def has_qsiprep_name(image: str | Path) -> bool:
    entities = set(Path(image).name.split("_"))
    return "desc-preproc" in entities and bool(entities & {"space-ACPC", "space-T1w"})


def is_qsiprep_pair(first: RawTable, second: RawTable, grid: Grid, volumes: np.ndarray) -> bool:
    """Whether a .bvec and a .b, in either order, differ in just the way that QSIPrep's do."""
    return grid.axes == QSIPREP_AXES and mirror_axis(first, second, volumes) == "x"
