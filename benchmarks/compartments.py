"""Brain tissue as neurites, the space round them and free water, for the kurtosis benchmark.

Each voxel has many fibre segments. In each, neurites are sticks, and the space round them is a
tensor with the same axis. Diffusivities are in µm²/ms, and each pair is a range to draw from.
"""

from typing import NamedTuple

import numpy as np

SEGMENTS = 48
FREE_WATER = 3.0
Range = tuple[float, float]


class Tissue(NamedTuple):
    neurite_share: Range
    along_neurites: Range
    outside_axial: Range
    outside_radial: Range
    dispersion: Range  # the scatter of the segments' axes, in radians while it is small
    crossing_share: Range
    water_share: Range


BUNDLE = Tissue((0.4, 0.7), (1.9, 2.5), (1.4, 2.0), (0.45, 0.8), (0.08, 0.3), (0, 0), (0, 0.08))
GREY = Tissue((0.2, 0.4), (1.5, 2.2), (0.95, 1.2), (0.75, 0.95), (1.2, 4), (0, 0), (0, 0.1))
RECIPES = {
    "one bundle": BUNDLE,
    "crossing bundles": BUNDLE._replace(crossing_share=(0.3, 0.5)),
    "grey matter": GREY,
    "grey matter and fluid": GREY._replace(water_share=(0.25, 0.7)),
    "fluid": GREY._replace(water_share=(0.97, 1)),
}
TISSUES = tuple(RECIPES)
WHITE_MATTER = TISSUES[:2]


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def signals(
    name: str, count: int, bvals: np.ndarray, bvecs: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Noise-free signals (count, volumes) with S0 = 1, for b in s/mm²."""
    voxels = Tissue(*(rng.uniform(*limits, (count, 1, 1)) for limits in RECIPES[name]))
    first = unit_vectors(rng.normal(size=(count, 1, 3)))
    across = unit_vectors(np.cross(first, rng.normal(size=(count, 1, 3))))
    angle = np.radians(rng.uniform(50, 90, (count, 1, 1)))
    second = first * np.cos(angle) + across * np.sin(angle)
    in_second = np.arange(SEGMENTS)[:, None] < SEGMENTS * voxels.crossing_share
    scatter = voxels.dispersion * rng.normal(size=(count, SEGMENTS, 3))
    squared_cosines = (unit_vectors(np.where(in_second, second, first) + scatter) @ bvecs.T) ** 2

    b, radial = bvals / 1e3, voxels.outside_radial
    inside = np.exp(-b * voxels.along_neurites * squared_cosines)
    outside = np.exp(-b * (radial + (voxels.outside_axial - radial) * squared_cosines))
    segments = voxels.neurite_share * inside + (1 - voxels.neurite_share) * outside
    water = np.exp(-b * FREE_WATER)
    return ((1 - voxels.water_share) * segments + voxels.water_share * water).mean(axis=1)
