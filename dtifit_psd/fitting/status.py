"""The flags of the `status` map. A voxel outside the mask has none."""

from enum import IntFlag

import numpy as np


class Status(IntFlag):
    FITTED = 1
    CONSTRAINED = 2
    SAMPLES_REPLACED = 4
    UNCERTIFIED = 8
    FAILED = 16
    OUTLIERS = 32
    ROBUST_FALLBACK = 64
    UNSETTLED = 128

    def where(self, condition: np.ndarray | np.bool) -> np.ndarray:
        """This flag in the voxels where `condition` holds."""
        return np.multiply(condition, np.uint8(self))

    def is_set(self, status: np.ndarray) -> np.ndarray:
        return status & np.uint8(self) != 0
