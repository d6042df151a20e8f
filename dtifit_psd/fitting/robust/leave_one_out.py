"""Leave values out of a least-squares fit, the worst first, without fitting again.

The projector R = I − H takes values y to residuals r = Ry, and Rᵢᵢ is the redundancy of value i.
Leaving it out is the same as giving it a column eᵢ of its own. What is new in that column is Reᵢ,
so the projector becomes R − Reᵢ(Reᵢ)ᵀ/Rᵢᵢ. The column's coefficient, rᵢ/Rᵢᵢ, is the value's
deviation from what the others predict, and the sum of squares falls by rᵢ²/Rᵢᵢ.
"""

from collections.abc import Callable, Iterator

import numpy as np

NO_REDUNDANCY = 1e-6  # chosen well above rounding


def column_basis(matrix: np.ndarray, rtol: float = 0, atol: float = 0) -> np.ndarray:
    """An orthonormal basis. The tolerances are on the singular values of the unit columns."""
    unit_columns = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    basis, singular, _ = np.linalg.svd(unit_columns, full_matrices=False)
    return basis[:, singular > atol + rtol * singular[0]]


def residual_projector(matrix: np.ndarray) -> np.ndarray:
    basis = column_basis(matrix, rtol=1e-6)
    return np.eye(len(matrix)) - basis @ basis.T


def leave_out(row: int, projector: np.ndarray) -> np.ndarray:
    if (redundancy := projector[row, row]) <= NO_REDUNDANCY:
        return projector
    return projector - np.outer(projector[row], projector[row]) / redundancy


def worst_first(
    values: np.ndarray, projector: np.ndarray, priority: Callable[..., np.ndarray]
) -> Iterator[tuple[int, float, np.ndarray]]:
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
