"""Even samples of a scan's voxels, and their quantiles.

NumPy's own median and quantile first load `numpy.ma`, which takes longer than all the checks.
"""

import numpy as np

MAD_TO_SD = 1.4826  # derived: 1/Φ⁻¹(¾), from a Gaussian's median absolute deviation


def scattered(numbers: np.ndarray) -> np.ndarray:
    """A value from 0 to 1 for each whole number. Those under any bound are an even sample.

    They are multiples of the golden ratio, so the length of an image's rows does not matter.
    """
    multiples = numbers * (np.sqrt(5) - 1) / 2
    return multiples - np.floor(multiples)


def median(values: np.ndarray) -> float:
    """Of a flat array that is not empty."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def quantiles(values: np.ndarray, shares: float | list[float]) -> np.ndarray:
    """Of a flat array that is not empty, interpolated as `np.quantile` does."""
    return np.interp(shares, np.linspace(0, 1, len(values)), np.sort(values))
