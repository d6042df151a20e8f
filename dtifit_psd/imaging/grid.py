"""A grid of voxels in space, and how another lines up with it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from dtifit_psd.gradients.frames import nearest_world_axes
from dtifit_psd.notes import name_shape

SAME_PLACE = 0.1  # voxels; chosen well above the rounding of a header


@dataclass(frozen=True)
class Grid:
    """Voxels are numbered as they are stored, with the first axis fastest. The affine is in mm."""

    shape: tuple[int, ...]
    affine: np.ndarray
    oriented: bool  # False where the header has neither an sform nor a qform

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> str:
        """Where each voxel axis points, such as "LAS"."""
        nearest = nearest_world_axes(self.affine)
        return "".join(("RAS" if sense > 0 else "LPI")[axis] for axis, sense in nearest)

    def __str__(self) -> str:
        spacing = "x".join(f"{size:.3g}" for size in self.voxel_size)
        origin = ", ".join(f"{position:.1f}" for position in self.affine[:3, 3])
        return f"{name_shape(self.shape)} voxels of {spacing} mm, {self.axes}, origin ({origin})"

    def corners(self) -> np.ndarray:
        return np.array([(*c, 1) for c in product(*((0, n - 1) for n in self.shape))]).T

    def scatter(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A 3D array with `values` in the voxels numbered `index`, and zero elsewhere."""
        volume = np.zeros(self.size, values.dtype)
        volume[index] = values
        return volume.reshape(self.shape, order="F")

    def voxel_map(self, other: "Grid") -> np.ndarray | None:
        """The integer affine to `other`'s voxels, if that is this grid flipped or permuted."""
        exact = np.linalg.solve(other.affine, self.affine)
        whole = np.rint(exact)
        corners = (whole @ self.corners())[:3]
        matches = (
            np.array_equal(whole[:3, :3] @ whole[:3, :3].T, np.eye(3))
            and np.abs((exact - whole) @ self.corners()).max() <= SAME_PLACE
            and np.array_equal(corners.min(axis=1), [0, 0, 0])
            and np.array_equal(corners.max(axis=1) + 1, other.shape)
        )
        return whole.astype(np.int64) if matches else None

    def is_presumed_same(self, other: "Grid") -> bool:
        """Whether they have one shape, and one of them has no orientation to say more."""
        return self.shape == other.shape and not (self.oriented and other.oriented)

    def coincides(self, other: "Grid") -> bool:
        """Whether each voxel has the same number and the same place in both."""
        mapping = self.voxel_map(other)
        return mapping is not None and np.array_equal(mapping, np.eye(4))

    def renumber(self, index: np.ndarray, mapping: np.ndarray, other: "Grid") -> np.ndarray:
        """The numbers in `other` of the voxels `index`, given the `voxel_map` to it."""
        strides = np.cumprod([1, *other.shape[:2]]) @ mapping[:3]
        numbers, rest = np.full(len(index), strides[3]), index
        for size, stride in zip(self.shape, strides, strict=False):
            rest, position = np.divmod(rest, size)
            numbers += stride * position
        return numbers
