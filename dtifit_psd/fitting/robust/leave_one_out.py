"""Leave values out of a least-squares fit, the worst first, without fitting again.

The projector R = I − H takes values y to residuals r = Ry, and Rᵢᵢ is the redundancy of value i.
Leaving it out is the same as giving it a column eᵢ of its own. What is new in that column is Reᵢ,
so the projector becomes R − Reᵢ(Reᵢ)ᵀ/Rᵢᵢ. The column's coefficient, rᵢ/Rᵢᵢ, is the value's
deviation from what the others predict, and the sum of squares falls by rᵢ²/Rᵢᵢ.
R itself is never formed, as it grows with the square of the number of values.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

NO_REDUNDANCY = 1e-6  # chosen well above rounding


def column_basis(matrix: np.ndarray, rtol: float = 0, atol: float = 0) -> np.ndarray:
    """An orthonormal basis. The tolerances are on the singular values of the unit columns."""
    unit_columns = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    basis, singular, _ = np.linalg.svd(unit_columns, full_matrices=False)
    return basis[:, singular > atol + rtol * singular[0]]


@dataclass(frozen=True)
class Projector:
    """R = diag(kept) − QQᵀ, where the columns of Q are orthonormal, and zero in rows left out."""

    basis: np.ndarray  # Q: (values, columns)
    kept: np.ndarray

    @classmethod
    def of(cls, basis: np.ndarray) -> "Projector":
        return cls(basis, np.ones(len(basis), bool))

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return (values.T * self.kept).T - self.basis @ (self.basis.T @ values)

    def diagonal(self) -> np.ndarray:
        return self.kept - np.vecdot(self.basis, self.basis)

    def trace(self) -> float:
        return float(self.diagonal().sum())


def sums_from(values: np.ndarray) -> np.ndarray:
    """For each row, the sum of it and all later ones."""
    return np.cumsum(values[::-1], axis=0)[::-1]


def residual_projector(matrix: np.ndarray) -> Projector:
    return Projector.of(column_basis(matrix, rtol=1e-6))


def leave_out(row: int, projector: Projector) -> Projector:
    own = projector.basis[row]
    if (redundancy := projector.kept[row] - own @ own) <= NO_REDUNDANCY:
        return projector
    # Without its row q, QᵀQ is I − qqᵀ, whose inverse root makes Q orthonormal again.
    root = np.sqrt(redundancy)
    basis = projector.basis + np.outer(projector.basis @ own, own / (root * (1 + root)))
    kept = projector.kept.copy()
    basis[row], kept[row] = 0, False
    return Projector(basis, kept)


def worst_first(
    values: np.ndarray, projector: Projector, priority: Callable[..., np.ndarray]
) -> Iterator[tuple[int, float, Projector]]:
    """Yield each row that is left out, with its deviation and the projector that remains.

    `priority(deviations, redundancies)` scales the standardised residuals; 0 keeps a value in.
    """
    while True:
        residuals, redundancy = projector @ values, projector.diagonal().clip(NO_REDUNDANCY)
        deviations = residuals / redundancy
        scores = np.abs(residuals) / np.sqrt(redundancy) * priority(deviations, redundancy)
        if not scores[row := int(scores.argmax())] > 0:
            return
        projector = leave_out(row, projector)
        yield row, float(deviations[row]), projector
