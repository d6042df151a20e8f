"""Tell tissue from background by its brightness."""

from collections.abc import Iterable

import numpy as np

TISSUE_SHARE = 0.45  # of the typical brightness; chosen, as are the shares below


def _typical(ordered: np.ndarray) -> float:
    """The median weighted by energy, which is tissue's however much dark background there is."""
    energy = np.cumsum(np.minimum(ordered, ordered[len(ordered) * 995 // 1000]) ** 2)
    return float(ordered[np.searchsorted(energy, energy[-1] / 2)])


def is_tissue(brightness: np.ndarray) -> np.ndarray:
    """Which voxels, of a flat array, are nearly as bright as typical tissue."""
    brightness = brightness.clip(0).astype(float)
    ordered = np.sort(brightness)
    threshold, noise_floor = TISSUE_SHARE * _typical(ordered), ordered[len(ordered) // 4]
    # At low SNR the noise floor passes that test, and tissue is what stands well above it.
    if noise_floor > 0.8 * threshold:
        excess = _typical((ordered - noise_floor).clip(0))
        if excess > noise_floor:
            threshold = noise_floor + TISSUE_SHARE * excess
    return brightness >= threshold


def enclosed(mask: np.ndarray, axes: Iterable[int]) -> np.ndarray:
    """The voxels that have some of `mask` on both sides, along each of `axes`."""
    between = np.ones_like(mask)
    for axis in axes:
        between &= np.logical_or.accumulate(mask, axis)
        between &= np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return between
