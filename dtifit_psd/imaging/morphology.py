"""Filters and binary morphology for small 3D arrays.

SciPy has all of these, but importing it takes longer than fitting a clinical scan.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

ALL_AXES = (0, 1, 2)


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, part)


def box_mean(image: np.ndarray, size: Iterable[int], step: Iterable[int] = (1, 1, 1)) -> np.ndarray:
    """The mean of a box round every `step`th voxel, with the image mirrored at its edges.

    A box of even size reaches one voxel further back than forward.
    """
    image = image.astype(np.float32)
    for axis, (width, stride) in enumerate(zip(size, step, strict=True)):
        length = image.shape[axis]
        margins = [(width // 2, (width - 1) // 2) if a == axis else (0, 0) for a in ALL_AXES]
        mirrored = np.pad(image, margins, "symmetric")
        shifts = (mirrored[_along(axis, slice(at, at + length, stride))] for at in range(width))
        image = reduce(np.add, shifts) / width
    return image


def enlarge(image: np.ndarray, step: Iterable[int], shape: Iterable[int]) -> np.ndarray:
    """Interpolate linearly from the grid of `box_mean(..., step, step)` back to `shape`."""
    for axis, (stride, length) in enumerate(zip(step, shape, strict=True)):
        last = image.shape[axis] - 1
        position = np.minimum((np.arange(length) + (stride + 1) % 2 / 2) / stride, last)
        below = position.astype(int)
        share = np.expand_dims(position - below, [a for a in ALL_AXES if a != axis]).astype("f4")
        above = np.minimum(below + 1, last)
        image = image.take(below, axis) * (1 - share) + image.take(above, axis) * share
    return image


def dilate(
    mask: np.ndarray,
    times: int = 1,
    within: np.ndarray | bool = True,
    axes: Iterable[int] = ALL_AXES,
) -> np.ndarray:
    """Add the neighbours across each face, along `axes`, never leaving `within`."""
    for _ in range(times):
        grown = mask.copy()
        for axis in axes:
            earlier, later = _along(axis, slice(None, -1)), _along(axis, slice(1, None))
            grown[earlier] |= mask[later]
            grown[later] |= mask[earlier]
        mask = grown & within
    return mask


def erode(mask: np.ndarray, times: int = 1) -> np.ndarray:
    """Remove the voxels that face the outside. The array's edge does not count as outside."""
    return ~dilate(~mask, times)


def flood(seeds: np.ndarray, within: np.ndarray, axes: Iterable[int] = ALL_AXES) -> np.ndarray:
    """The parts of `within` that `seeds` are connected to."""
    reached = seeds & within
    while not np.array_equal(grown := dilate(reached, 4, within, axes), reached):
        reached = grown
    return reached


def largest_part(mask: np.ndarray) -> np.ndarray:
    """The connected part with the most voxels."""
    largest, rest = np.zeros_like(mask), mask.copy()
    while np.count_nonzero(rest) > np.count_nonzero(largest):
        seed = np.zeros_like(mask)
        voxels = np.flatnonzero(rest)
        seed.flat[voxels[len(voxels) // 2]] = True
        part = flood(seed, rest)
        largest = max(largest, part, key=np.count_nonzero)
        rest &= ~part
    return largest


def fill_planes(mask: np.ndarray, normal: int) -> np.ndarray:
    """Fill the holes of each plane across the axis `normal`."""
    axes = [axis for axis in ALL_AXES if axis != normal]
    edge = np.zeros_like(mask)
    for axis in axes:
        edge[_along(axis, slice(1))] = edge[_along(axis, slice(-1, None))] = True
    return ~flood(edge, ~mask, axes)
