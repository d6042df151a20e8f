"""Filters and binary morphology for small 3D arrays.

SciPy has all of these, but importing it takes longer than fitting a clinical scan.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod

import numpy as np

ALL_AXES = (0, 1, 2)
BALL_LEVELS = 127  # to a ball's squared radius; derived: a byte then holds the sum of two squares


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, part)


def _box_sum(image: np.ndarray, size: Iterable[int], step: Iterable[int]) -> np.ndarray:
    for axis, (width, stride) in enumerate(zip(size, step, strict=True)):
        length = image.shape[axis]
        margins = [(width // 2, (width - 1) // 2) if a == axis else (0, 0) for a in ALL_AXES]
        mirrored = np.pad(image, margins, "symmetric") if width > 1 else image
        shifts = (mirrored[_along(axis, slice(at, at + length, stride))] for at in range(width))
        image = reduce(np.add, shifts)
    return image


def box_mean(image: np.ndarray, size: Iterable[int], step: Iterable[int] = (1, 1, 1)) -> np.ndarray:
    """The mean of a box round every `step`th voxel, with the image mirrored at its edges.

    A box of even size reaches one voxel further back than forward.
    """
    widths = list(size)
    return _box_sum(image.astype(np.float32) / np.float32(prod(widths)), widths, step)


def enlarge(image: np.ndarray, step: Iterable[int], shape: Iterable[int]) -> np.ndarray:
    """Interpolate linearly from the grid of `box_mean(..., step, step)` back to `shape`."""
    for axis, (stride, length) in enumerate(zip(step, shape, strict=True)):
        if stride == 1:
            continue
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
        mask = grown if within is True else grown & within
    return mask


def erode(mask: np.ndarray, times: int = 1) -> np.ndarray:
    """Remove the voxels that face the outside. The array's edge does not count as outside."""
    return ~dilate(~mask, times)


def within_distance(mask: np.ndarray, distance: float, spacing: np.ndarray) -> np.ndarray:
    """Dilate by a ball. `distance` is in the unit of `spacing`, the voxels' size along each axis.

    Squared distances add up over the axes, so the least is found one axis at a time.
    """
    squares = ~mask * np.uint8(BALL_LEVELS + 1)
    for axis, size in enumerate(spacing):
        least = squares.copy()
        for steps in range(1, min(int(distance / size) + 1, mask.shape[axis])):
            further = squares + np.uint8(round(BALL_LEVELS * (steps * size / distance) ** 2))
            earlier, later = _along(axis, slice(None, -steps)), _along(axis, slice(steps, None))
            np.minimum(least[earlier], further[later], out=least[earlier])
            np.minimum(least[later], further[earlier], out=least[later])
        squares = least
    return squares <= BALL_LEVELS


def deeper_than(mask: np.ndarray, distance: float, spacing: np.ndarray) -> np.ndarray:
    """Erode by a ball. The array's edge does not count as outside."""
    return ~within_distance(~mask, distance, spacing)


def majority(mask: np.ndarray, width: int) -> np.ndarray:
    """The median filter: where most of a box of this `width` is inside."""
    counts = mask.astype(np.min_scalar_type(width**3))
    return _box_sum(counts, [width] * 3, (1, 1, 1)) > width**3 // 2


def bounding_box(mask: np.ndarray, margins: Iterable[int]) -> tuple[slice, ...]:
    """Round a mask that is not empty, with `margins` in voxels."""
    spans = (np.flatnonzero(np.moveaxis(mask, axis, 0).any(axis=(1, 2))) for axis in ALL_AXES)
    return tuple(
        slice(max(span[0] - margin, 0), span[-1] + 1 + margin)
        for span, margin in zip(spans, margins, strict=True)
    )


def flood(seeds: np.ndarray, within: np.ndarray, axes: Sequence[int] = ALL_AXES) -> np.ndarray:
    """The parts of `within` that `seeds` are connected to."""
    # Flat and packed eight to a byte, a step along any axis is one long shift: of whole bytes, or
    # along the last axis of one bit. A border keeps it from wrapping round.
    allowed = np.packbits(np.pad(within, (0, 1)), axis=2)
    shape, allowed = allowed.shape, allowed.ravel()
    reached, before = np.packbits(np.pad(seeds, (0, 1)), axis=2).ravel() & allowed, None
    strides = [prod(shape[axis + 1 :]) for axis in axes if axis < 2]
    while before is None or not np.array_equal(before, reached):
        before = reached.copy()
        for stride in strides:
            reached[stride:] |= reached[:-stride] & allowed[stride:]
            reached[:-stride] |= reached[stride:] & allowed[:-stride]
        if 2 in axes:
            beside = reached // 2 | reached * 2
            beside[1:] |= reached[:-1] * 128
            beside[:-1] |= reached[1:] // 128
            reached |= beside & allowed
    return np.unpackbits(reached.reshape(shape)[:-1, :-1], 2, within.shape[2]).view(bool)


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


def fill_holes(mask: np.ndarray) -> np.ndarray:
    """Plane by plane along each axis, since ventricles can reach the edge of a thin slab."""
    return reduce(fill_planes, ALL_AXES, mask)
