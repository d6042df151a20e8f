"""Where each volume shows the head: a rigid movement, and then a shift along the phase axis.

A point p of the head lies at r = Mp in the scanner. Eddy currents then displace it by rᵀFr along
the phase axis, where r = (x, y, z, 1), so F holds a shift, three slopes and six second-order terms.
"""

from typing import NamedTuple

import numpy as np

# A volume's unknowns. Each is the displacement in mm that it makes at the tissue's radius, but for
# the last, the logarithm of a gain.
SHIFT, TURN, HEAD, EDDY, GAIN = slice(0, 3), slice(3, 6), slice(0, 6), slice(6, -1), -1
# The entries of F that the eddy terms stand for, with 3 for the constant.
EDDY_TERMS = ((3, 3), (0, 3), (1, 3), (2, 3), (0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
FIRST_ORDER = 4  # of those terms


def rotation_matrices(vectors: np.ndarray) -> np.ndarray:
    """(..., 3, 3) from axes (..., 3) whose lengths are the angles, by Rodrigues' formula."""
    cross = np.cross(np.eye(3), vectors[..., None, :])
    angle = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    return np.eye(3) + np.sinc(angle) * cross + np.sinc(angle / 2) ** 2 / 2 * cross @ cross


def rotation_vectors(matrices: np.ndarray) -> np.ndarray:
    """The inverse of `rotation_matrices`, for angles under a right angle."""
    sines = (matrices - matrices.mT)[..., [2, 0, 1], [1, 2, 0]] / 2
    angle = np.arcsin(np.linalg.norm(sines, axis=-1, keepdims=True).clip(0, 1))
    return sines / np.sinc(angle / np.pi)


def scaling(scale: np.ndarray | float, offset: np.ndarray | float = 0.0) -> np.ndarray:
    """The 4 × 4 matrix of x ↦ scale·x + offset."""
    matrix = np.eye(4)
    matrix[:3, :3] *= scale
    matrix[:3, 3] = offset
    return matrix


def homogeneous(points: np.ndarray) -> np.ndarray:
    """(4, points) from (3, points)."""
    return np.vstack([points, np.ones(points.shape[1], points.dtype)])


def evaluate(forms: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Quadratic forms (..., 4, 4) at `points` (3, any), in the points' precision."""
    extended = homogeneous(points)
    products = (extended[:, None] * extended).reshape(16, -1)
    return (forms.reshape(-1, 16).astype(points.dtype) @ products).reshape(*forms.shape[:-2], -1)


class Poses(NamedTuple):
    movements: np.ndarray  # (volumes, 4, 4): M
    fields: np.ndarray  # (volumes, 4, 4): F
    axis: int  # of phase encoding

    @classmethod
    def of(cls, unknowns: np.ndarray, axis: int, centre: np.ndarray, radius: float) -> "Poses":
        """From (volumes, unknowns), whose turns and eddy terms are about `centre`."""
        movements = np.tile(np.eye(4), (len(unknowns), 1, 1))
        movements[:, :3, :3] = turns = rotation_matrices(unknowns[:, TURN] / radius)
        movements[:, :3, 3] = unknowns[:, SHIFT] + centre - turns @ centre
        fields = np.zeros_like(movements)
        for (row, column), term in zip(EDDY_TERMS, unknowns[:, EDDY].T, strict=False):
            fields[:, row, column] = term
        relative = scaling(1 / radius, -centre / radius)
        return cls(movements, relative.T @ fields @ relative, axis)

    def forms(self, to_mm: np.ndarray) -> np.ndarray:
        """Those of each volume's `Warp`, (volumes, 4, 4, 4), on a grid with this 4 × 4 matrix."""
        movements = self.movements @ to_mm
        forms = np.zeros((len(movements), 4, 4, 4))
        forms[:, :3, 3] = (np.linalg.inv(to_mm) @ movements)[:, :3]
        forms[:, self.axis] += movements.mT @ self.fields @ movements / to_mm[self.axis, self.axis]
        slope = (self.fields + self.fields.mT)[:, None, self.axis] @ movements
        forms[:, 3, 3] = slope[:, 0] + [0, 0, 0, 1]
        return forms

    def relative_to(self, volume: int) -> "Poses":
        """With the head where that volume found it."""
        return self._replace(movements=self.movements @ np.linalg.inv(self.movements[volume]))

    def displacements(self, points: np.ndarray) -> np.ndarray:
        """(volumes, 3, points)."""
        return evaluate(self.forms(np.eye(4))[:, :3], points) - points
