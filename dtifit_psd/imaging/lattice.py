"""Where a scan's voxels lie relative to each other."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from dtifit_psd.imaging.blur import gaussian_blur

GAUSSIAN_REACH = 2.7  # standard deviations; chosen


@dataclass(frozen=True)
class Lattice:
    """Some of the voxels of a box. The others are outside, and nothing crosses into them."""

    positions: np.ndarray  # (3, voxels)
    shape: tuple[int, ...]
    spacing: np.ndarray  # (3,): each axis' voxel size over the smallest

    @classmethod
    def of(
        cls, numbers: np.ndarray, shape: tuple[int, ...], voxel_size: tuple[float, ...]
    ) -> "Lattice":
        """From the voxels' numbers in a 2D or 3D grid whose first axis is fastest."""
        positions = np.array(np.unravel_index(numbers, (*shape, 1)[:3], order="F"), np.int32)
        positions -= positions.min(axis=1, keepdims=True)
        extent = positions.max(axis=1) + 1
        sizes = np.array((*voxel_size, 1.0)[:3], float)
        smallest = sizes.min(where=extent > 1, initial=sizes.max())
        return cls(positions, tuple(extent.tolist()), np.where(extent > 1, sizes / smallest, 1))

    def __len__(self) -> int:
        return self.positions.shape[1]

    def part(self, which: np.ndarray) -> "Lattice":
        return replace(self, positions=self.positions[:, which])

    def neighbours(self, offsets: np.ndarray) -> np.ndarray:
        """The voxel at each of `offsets` (n, 3), of at most one step, from each voxel.

        Returns int32 (voxels, n). Where that neighbour is outside, the entry is the voxel itself.
        """
        padded = [size + 2 for size in self.shape]
        strides = np.array([1, padded[0], padded[0] * padded[1]])
        places, own = strides @ (self.positions + 1), np.arange(len(self), dtype=np.int32)
        occupant = np.full(prod(padded), -1, np.int32)
        occupant[places] = own
        found = np.empty((len(self), len(offsets)), np.int32)
        for first in range(0, len(self), 4096):  # a block at a time, to stay in the cache
            block = slice(first, first + 4096)
            near = occupant.take(places[block, None] + offsets @ strides)
            found[block] = np.where(near < 0, own[block, None], near)
        return found

    def local_means(self, values: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
        """Weighted means of finite `values` (..., voxels) under a Gaussian round each voxel.

        `width` is its standard deviation, in the smallest voxel size. The mean is NaN where no
        voxel within reach has any weight.
        """
        places = np.ravel_multi_index(tuple(self.positions), self.shape, order="F")
        image = np.zeros(self.shape[::-1])

        def blurred(row: np.ndarray) -> np.ndarray:
            image.ravel()[places] = row
            return gaussian_blur(image, width / self.spacing, GAUSSIAN_REACH).take(places)

        sums = [blurred(row * weights) for row in np.atleast_2d(values)]
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.reshape(sums, values.shape) / blurred(weights)
