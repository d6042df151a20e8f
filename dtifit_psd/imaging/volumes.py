"""A scan's whole volumes in memory, for the stages that change them or their table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.notes import Notes


class Volumes(NamedTuple):
    """Arrays are (volumes used, z, y, x), as stored. The signal is float32, and NaN if absent."""

    grid: Grid
    table: GradientTable
    signal: np.ndarray
    weights: np.ndarray | None = None  # None for all ones
    series: np.ndarray | None = None  # which of the joined series each volume is from


# A stage may change the arrays in place, and the table's b-values and directions, but not the grid.
VolumeStage = Callable[[Volumes, Notes], Volumes]
