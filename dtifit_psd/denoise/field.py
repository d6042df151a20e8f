"""A Gaussian for each voxel, in coordinates that part a tensor's size from its shape.

The seven parameters are ln S0, then the tensor times a typical b in an orthonormal basis: its
isotropic part, and five deviatoric ones. Norms of those parts do not depend on the frame.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtifit_psd.imaging.lattice import Lattice

LOG_S0, ISOTROPIC, DEVIATORIC, TENSOR = 0, slice(1, 2), slice(2, 7), slice(1, 7)
WELL_MEASURED = 2.5  # times the standard error that a tenth of the voxels are below
# Its columns are that basis, in the solver's coordinates. kernel/c/denoise/tgv.h relies on it.
BASIS = np.array(
    [
        np.array([1, 0, 0, 1, 0, 1]) / np.sqrt(3),
        np.array([1, 0, 0, -1, 0, 0]) / np.sqrt(2),
        np.array([1, 0, 0, 1, 0, -2]) / np.sqrt(6),
        *np.eye(6)[[1, 2, 4]],
    ]
).T

_ROWS, _COLUMNS = np.tril_indices(7)
ENTRY = np.empty((7, 7), np.intp)  # where each entry of a symmetric matrix is in its lower triangle
ENTRY[_ROWS, _COLUMNS] = ENTRY[_COLUMNS, _ROWS] = np.arange(28)


def as_triangles(matrices: np.ndarray) -> np.ndarray:
    """(28, voxels), from symmetric (voxels, 7, 7)."""
    return matrices[:, _ROWS, _COLUMNS].T


def as_matrices(triangles: np.ndarray) -> np.ndarray:
    """(voxels, 7, 7), from (28, voxels)."""
    return triangles.T[:, ENTRY]


class Gaussian(NamedTuple):
    """A Gaussian in each voxel's seven parameters. The precision is packed by `as_triangles`."""

    mean: np.ndarray  # (7, voxels)
    precision: np.ndarray  # (28, voxels)

    def part(self, which: slice | np.ndarray) -> "Gaussian":
        if isinstance(which, slice):
            return Gaussian(self.mean[:, which], self.precision[:, which])
        return Gaussian(self.mean.take(which, axis=1), self.precision.take(which, axis=1))

    def rough_errors(self) -> np.ndarray:
        """Standard errors (2, voxels) of the isotropic part and of one deviatoric component.

        They need no inverse, and are exact where the directions are even and the tensor is round.
        """
        s0, shared, isotropic = self.precision[[ENTRY[0, 0], ENTRY[1, 0], ENTRY[1, 1]]]
        deviatoric = self.precision[ENTRY.diagonal()[DEVIATORIC]].mean(axis=0)
        return np.stack([isotropic - shared * (shared / s0), deviatoric]) ** -0.5


@dataclass(frozen=True)
class Field:
    """What a denoiser is given."""

    fits: Gaussian
    lattice: Lattice
    errors: np.ndarray  # (2, voxels): `rough_errors` as the samples alone give them

    def __len__(self) -> int:
        return len(self.lattice)

    @cached_property
    def well_measured(self) -> np.ndarray:
        """The voxels that stand for the scan: in a head, the brain and not the scalp or neck."""
        errors = self.errors[1]
        return np.flatnonzero(errors <= WELL_MEASURED * np.quantile(errors, 0.1))

    def part(self, which: np.ndarray) -> "Field":
        return Field(self.fits.part(which), self.lattice.part(which), self.errors[:, which])
