"""Trilinear interpolation. kernel/c/warp.h has the twin of `sample_with_slopes`."""

from collections.abc import Callable, Sequence

import numpy as np

from dtifit_psd.kernel import library, warp

Lookup = Callable[[np.ndarray], np.ndarray]


def _blend(lookup: Lookup, corners: np.ndarray, axes: list[tuple[int, np.ndarray]]) -> np.ndarray:
    if not axes:
        return lookup(corners)
    (stride, share), *others = axes
    low, high = _blend(lookup, corners, others), _blend(lookup, corners + stride, others)
    return low + share * (high - low)


def trilinear(
    lookup: Lookup, shape: Sequence[int], at: np.ndarray, first: np.ndarray | int = 0
) -> np.ndarray:
    """Values at the voxel coordinates `at` (3, ...), which are held within the grid's `shape`.

    `lookup` gives values by voxel number, as an array's `take` does. Numbers start at `first`,
    which can choose among stacked volumes, and the first axis of `shape` is fastest.
    """
    corners, stride, axes = np.zeros(at.shape[1:], np.intp) + first, 1, []
    for length, position in zip(shape, at, strict=True):
        if length > 1:
            position = position.clip(0, length - 1)
            below = np.minimum(np.floor(position), length - 2)
            corners += stride * below.astype(np.intp)
            axes.append((stride, (position - below).astype(np.float32, copy=False)))
        stride *= length
    return _blend(lookup, corners, axes)


def sample_with_slopes(volume: np.ndarray, at: np.ndarray, samples: np.ndarray) -> None:
    """Fill `samples` (4, points) with the values of `volume` (z, y, x) at the coordinates `at`
    (3, points), and then their slopes along x, y and z, per voxel. All three are float32."""
    if library.active():
        warp.sample_with_slopes(volume, at, samples)
        return
    shape = volume.shape[::-1]
    samples[0] = trilinear(volume.take, shape, at)
    for axis, length in enumerate(shape):
        below = at.copy()
        below[axis] = np.floor(at[axis]).clip(0, max(length - 2, 0))
        above = below + np.eye(3, 1, -axis, np.float32)
        high, low = (trilinear(volume.take, shape, side) for side in (above, below))
        samples[1 + axis] = high - low
