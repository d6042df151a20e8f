"""The rules in which a model may follow another tool. These are our own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class FlooredSignal(NamedTuple):
    signal: np.ndarray  # (volumes, voxels), positive, in the scan's units
    weights: np.ndarray  # (volumes, voxels), for `--wls`
    least_s0: np.ndarray  # (voxels,): a fitted S0 is raised to this


class Conventions:
    integer_mask = False  # a mask's voxel is inside from 1 up, rather than above 0
    mends_samples = True  # fill is dropped, and integer wrap-around is undone
    floor_signal: Callable[..., FlooredSignal] | None = None  # in place of our rule for zeros

    def reported_fa(self, fa: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """The map's values, from the FA (voxels,) of `tensors` (6, voxels)."""
        return fa
