"""A Gaussian for each voxel, in coordinates that part a tensor's size from its shape.

The first seven parameters are ln S0, then the tensor times a typical b in an orthonormal basis: its
isotropic part, and five deviatoric ones. Norms of those parts do not depend on the frame. A model's
further parameters follow, in blocks of which the same is true.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import isqrt
from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.tensors import BASIS as BASIS
from dtifit_psd.imaging.lattice import Lattice

LOG_S0, ISOTROPIC, DEVIATORIC, TENSOR = 0, slice(1, 2), slice(2, 7), slice(1, 7)
FURTHER = slice(7, None)
WELL_MEASURED = 2.5  # times the standard error that a tenth of the voxels are below
TENSOR_BLOCKS = (1, 1, 5)
# Larger precisions than the tensor's are held in single precision. Derived: rounding leaves one of
# up to 32 rows definite if its diagonal is first raised by this share.
ROUNDING_MARGIN = 2.0**-19


@cache
def entries(count: int) -> np.ndarray:
    """Where each entry of a symmetric matrix of this order is in its lower triangle."""
    rows, columns = np.tril_indices(count)
    places = np.empty((count, count), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


ENTRY = entries(7)


def as_triangles(matrices: np.ndarray) -> np.ndarray:
    """(pairs, voxels), from symmetric (voxels, parameters, parameters)."""
    count = matrices.shape[1]
    triangles = matrices[:, *np.tril_indices(count)].T
    if count == len(ENTRY):
        return triangles
    triangles[entries(count).diagonal()] *= 1 + ROUNDING_MARGIN
    return triangles.astype(np.float32)


def as_matrices(triangles: np.ndarray) -> np.ndarray:
    """(voxels, parameters, parameters), from (pairs, voxels)."""
    return triangles.T[:, entries(isqrt(2 * len(triangles)))].astype(float, copy=False)


class Gaussian(NamedTuple):
    """A Gaussian in each voxel's parameters. The precision is packed by `as_triangles`."""

    mean: np.ndarray  # (parameters, voxels)
    precision: np.ndarray  # (pairs, voxels)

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
