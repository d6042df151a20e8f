"""One Gauss-Newton step for the displacement field of a reversed pair.

Arrays have the phase axis first. The field d lies on the faces between cells along it, in mm, and
the cost is Σ w·r² + α Σ |∇d|², where r is the difference of the two corrected images.

Moving a face by δ carries the signal ρδ across it, so r changes by the difference of ρδ between a
cell's two faces. The system is thus tridiagonal along each column, and columns are joined only by
the smoothness. Conjugate gradients solve it, with each column's exact solution as preconditioner.
"""

from typing import NamedTuple

import numpy as np

# These are chosen.
MOST_ITERATIONS, ENOUGH = 30, 0.02  # the latter of the first squared residual
DAMPING = 1e-5


class Linearisation(NamedTuple):
    residuals: np.ndarray  # r, in the cells
    weights: np.ndarray  # w
    density: np.ndarray  # ρ per mm, on the faces
    stiffness: np.ndarray  # α in each cell, for the slope along the phase axis, over its length²
    further: np.ndarray  # (unknowns, *cells): the slope of r by any further unknowns


def to_faces(cells: np.ndarray, sign: int = 1) -> np.ndarray:
    """The cell before each face plus `sign` times the one after; with −1, np.diff's adjoint."""
    faces = np.zeros((len(cells) + 1, *cells.shape[1:]), cells.dtype)
    faces[1:] = cells
    faces[:-1] += cells if sign > 0 else -cells
    return faces


def roughness_across(field: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """Half the slope of Σ α|∇d|² along the two other axes, whose α over length² is `stiffness`."""
    slope = np.zeros_like(field)
    for axis, weight in enumerate(stiffness.tolist(), 1):
        tension, before = weight * np.diff(field, axis=axis), (slice(None),) * axis
        slope[*before, 1:] += tension
        slope[*before, :-1] -= tension
    return slope


class _Columns:
    """Symmetric tridiagonal systems, factored as LDLᵀ."""

    def __init__(self, diagonal: np.ndarray, beside: np.ndarray) -> None:
        self.lower, pivots = np.empty_like(beside), diagonal.copy()
        for n, entry in enumerate(beside):
            self.lower[n] = entry / pivots[n]
            pivots[n + 1] -= self.lower[n] * entry
        self.inverse_pivots = 1 / pivots

    def solve(self, right: np.ndarray) -> np.ndarray:
        solution = right.copy()
        for n, factor in enumerate(self.lower):
            solution[n + 1] -= factor * solution[n]
        solution *= self.inverse_pivots
        for n in reversed(range(len(self.lower))):
            solution[n] -= self.lower[n] * solution[n + 1]
        return solution


def solve_step(
    field: np.ndarray, at: Linearisation, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The changes of `field` and of the further unknowns, which are eliminated first.

    `across` is as for `roughness_across`.
    """
    residuals, weights, density, stiffness, further = at
    beside = -(weights * density[1:] * density[:-1] + stiffness)
    diagonal = density**2 * to_faces(weights) + to_faces(stiffness) + np.float32(DAMPING)
    columns = _Columns(diagonal + 2 * float(across.sum()), beside)

    weighted = further * weights
    coupling = np.array([density * to_faces(each, -1) for each in weighted], np.float32)
    coupling = coupling.reshape(len(further), field.size)
    inverse = np.linalg.pinv(np.tensordot(weighted, further, ((1, 2, 3),) * 2), rtol=1e-5)
    further_slope = np.tensordot(weighted, residuals, 3)

    def times_matrix(vector: np.ndarray) -> np.ndarray:
        product = diagonal * vector + roughness_across(vector, across)
        product[1:] += beside * vector[:-1]
        product[:-1] += beside * vector[1:]
        if len(further):
            product -= (inverse @ (coupling @ vector.ravel()) @ coupling).reshape(field.shape)
        return product

    left = (inverse @ further_slope @ coupling).reshape(field.shape)
    left -= density * to_faces(weights * residuals, -1) + roughness_across(field, across)
    left -= to_faces(stiffness * np.diff(field, axis=0), -1)
    step, direction = np.zeros_like(field), columns.solve(left)
    size = first_size = np.vdot(left, direction)
    for _ in range(MOST_ITERATIONS):
        if not size > ENOUGH * first_size:
            break
        product = times_matrix(direction)
        length = size / np.vdot(direction, product)
        step += length * direction
        left -= length * product
        solved, last_size = columns.solve(left), size
        size = np.vdot(left, solved)
        direction = solved + size / last_size * direction
    return step, -inverse @ (further_slope + coupling @ step.ravel())
