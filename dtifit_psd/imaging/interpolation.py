"""Trilinear interpolation."""

from collections.abc import Callable, Sequence

import numpy as np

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
