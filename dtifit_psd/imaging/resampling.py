"""Resample a volume once, by cubic B-splines times the Jacobian. kernel/c/warp.h is the twin.

Trilinear resampling would blur tracts several times as much.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from dtifit_psd.kernel import library, warp

# Derived: midway between voxels, the squares of the cardinal cubic spline's weights sum to this.
NOISE_MIDWAY = 0.756


class Warp(NamedTuple):
    """Where each voxel v = (x, y, z, 1) takes its value from, and by what that is multiplied.

    The source's three coordinates and the Jacobian are each vᵀFv for one of the `forms`. A `field`
    adds `direction[:3]` times its value to those, and `direction[3]` times its slope to this.
    """

    forms: np.ndarray  # (4, 4, 4)
    field: np.ndarray | None = None  # float32 (2, z, y, x): values, and slopes
    direction: np.ndarray = np.zeros(4)

    @classmethod
    def affine(cls, to_source: np.ndarray) -> "Warp":
        """From a 4 × 4 matrix between voxels."""
        forms = np.zeros((4, 4, 4))
        forms[:, 3] = to_source
        forms[3] *= np.linalg.det(to_source)
        return cls(forms)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """The coordinates and the Jacobian, (4, any), at whole `voxels` (3, any), with x first."""
        extended = np.vstack([voxels, np.ones(voxels.shape[1])])
        values = np.einsum("kiv,iv->kv", self.forms @ extended, extended)
        if self.field is not None:
            values += self.direction[:, None] * self.field[:, *voxels[::-1]][[0, 0, 0, 1]]
        return values

    def on_grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """As `at`, for every voxel: (4, z, y, x)."""
        return self.at(np.indices(shape).reshape(3, -1)[::-1]).reshape(4, *shape)

    def noise_left(self, voxels: np.ndarray) -> float:
        """The mean share of white noise's variance that interpolation leaves in these voxels."""
        along_axes = 1 - (1 - NOISE_MIDWAY) * np.sin(np.pi * self.at(voxels)[:3]) ** 2
        return float(along_axes.prod(axis=0).mean())


def _spline_coefficients(volume: np.ndarray) -> np.ndarray:
    """Of the image mirrored at its outer faces, with a margin."""
    for axis, length in enumerate(volume.shape):
        matrix = 4 * np.eye(length) + np.eye(length, k=1) + np.eye(length, k=-1)
        matrix[0, 0] += 1
        matrix[-1, -1] += 1
        volume = np.moveaxis(np.tensordot(np.linalg.inv(matrix / 6), volume, (1, axis)), 0, axis)
    return np.pad(volume, warp.SPLINE_MARGIN, "symmetric")


def _spline_weights(t: np.ndarray) -> list[np.ndarray]:
    """Of the four voxels round a point that lies t beyond the second."""
    u = 1 - t
    return [u**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t**3 / 6]


def resample(volume: np.ndarray, by: Warp) -> None:
    """In place, for a finite float32 (z, y, x). What comes from outside the image is NaN."""
    if library.active():
        warp.warp_volume(volume, by.forms, by.direction, by.field)
        return
    spline, (*source, jacobian) = _spline_coefficients(volume), by.on_grid(volume.shape)
    ends = np.reshape(volume.shape[::-1], (3, 1, 1, 1)) - 0.5
    inside = ((np.array(source) >= -0.5) & (source <= ends)).all(axis=0)
    below, shares = np.divmod(np.where(inside, source, 0), 1)
    x, y, z = below.astype(np.intp) + warp.SPLINE_MARGIN - 1
    in_x, in_y, in_z = map(_spline_weights, shares)
    total = np.zeros(volume.shape)
    for j, k in product(range(4), repeat=2):
        total += in_y[j] * in_z[k] * sum(in_x[i] * spline[z + k, y + j, x + i] for i in range(4))
    volume[:] = np.where(inside, total * jacobian, np.nan)
