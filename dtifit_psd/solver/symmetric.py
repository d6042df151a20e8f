"""Batched symmetric matrices in orthonormal coordinates.

A matrix is held as its upper triangle, row by row, with off-diagonal entries times √2, so that
dot products are Frobenius products and a self-adjoint operator is a symmetric matrix.
"""

from functools import cache
from math import isqrt

import numpy as np

SMALL_ORDER = 5  # up to here, a product with the basis is faster than indexing


def order_of(size: int) -> int:
    """The m of matrices that have `size` coordinates."""
    return (isqrt(8 * size + 1) - 1) // 2


@cache
def _layout(order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each matrix entry, its coordinate and its value in that basis matrix."""
    rows, columns = np.triu_indices(order)
    coordinate = np.empty((order, order), np.intp)
    coordinate[rows, columns] = coordinate[columns, rows] = np.arange(len(rows))
    return coordinate, np.where(np.eye(order, dtype=bool), 1, np.sqrt(0.5))


@cache
def _basis(order: int) -> np.ndarray:
    """The basis matrices, flattened: (m(m+1)/2, m²)."""
    coordinate, value = _layout(order)
    return (coordinate.ravel() == np.arange(coordinate.max() + 1)[:, None]) * value.ravel()


@cache
def _upper(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(order)
    return rows, columns, np.where(rows == columns, 0.5, np.sqrt(0.5))


def pack(matrices: np.ndarray) -> np.ndarray:
    """Coordinates (..., m(m+1)/2) of the symmetric part of matrices (..., m, m)."""
    *batch, _, order = matrices.shape
    if order <= SMALL_ORDER:
        basis = _basis(order)
        return (matrices.reshape(-1, order**2) @ basis.T).reshape(*batch, len(basis))
    rows, columns, scale = _upper(order)
    return (matrices[..., rows, columns] + matrices[..., columns, rows]) * scale


def unpack(coordinates: np.ndarray) -> np.ndarray:
    """Matrices (..., m, m) from coordinates (..., m(m+1)/2)."""
    *batch, size = coordinates.shape
    if (order := order_of(size)) <= SMALL_ORDER:
        return (coordinates.reshape(-1, size) @ _basis(order)).reshape(*batch, order, order)
    coordinate, value = _layout(order)
    return coordinates.take(coordinate, axis=-1) * value


def identity(order: int) -> np.ndarray:
    """The coordinates of the m × m identity."""
    return pack(np.eye(order))


def mean_eigenvalue(x: np.ndarray) -> np.ndarray:
    """The paper's μ(X)."""
    order = order_of(x.shape[-1])
    return np.vecdot(x, identity(order)) / order


def traceless(x: np.ndarray) -> np.ndarray:
    """X − μ(X)·I."""
    return x - mean_eigenvalue(x)[..., None] * identity(order_of(x.shape[-1]))


def apply(operators: np.ndarray, x: np.ndarray) -> np.ndarray:
    """MX, for operators (..., k, k) and coordinates (..., k). Leading axes broadcast."""
    return np.einsum("...ij,...j->...i", operators, x)


def jordan(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """X∘Y = (XY + YX)/2."""
    return pack(unpack(x) @ unpack(y))


def jordan_matrix(x: np.ndarray) -> np.ndarray:
    """The matrix of L(X), the operator Y ↦ X∘Y."""
    matrices, size = unpack(x), x.shape[-1]
    result = np.zeros((*x.shape, size))
    for coordinate, value in zip(*_layout(order_of(size)), strict=True):
        result[..., coordinate[:, None], coordinate] += matrices * np.outer(value, value)
    return result


def whitening(x: np.ndarray) -> np.ndarray:
    """The lower triangular W with W X Wᵀ = I. It holds NaN where X is not positive definite."""
    matrices = unpack(x)
    order = matrices.shape[-1]
    work = np.concatenate([matrices, np.broadcast_to(np.eye(order), matrices.shape)], axis=-1)
    for k in range(order):
        pivot = work[..., k, k]
        work[..., k, :] /= np.sqrt(np.where(pivot > 0, pivot, np.nan))[..., None]
        work[..., k + 1 :, :] -= work[..., k, k + 1 : order, None] * work[..., k, None, :]
    return work[..., order:]


def is_definite(x: np.ndarray) -> np.ndarray:
    """Whether each matrix, given by its coordinates, is positive definite. NaN is not."""
    return np.isfinite(whitening(x)[..., -1, -1])


def eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Ascending, and NaN for a matrix that is not finite, where LAPACK would raise."""
    finite = np.isfinite(matrices).all(axis=(-2, -1))[..., None]
    return np.where(finite, np.linalg.eigvalsh(np.where(finite[..., None], matrices, 0)), np.nan)


def clip_eigenvalues(x: np.ndarray) -> np.ndarray:
    """The nearest positive semi-definite matrix in the Frobenius norm."""
    values, vectors = np.linalg.eigh(unpack(x))
    return pack((vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT)


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve (n or 1, k, k) against (n, k), with NaN for a singular system rather than an error."""
    try:
        if len(matrices) == 1:
            return np.linalg.solve(matrices[0], right.T).T
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        pairs = zip(matrices[:, None], right[:, None], strict=True)
        return np.concatenate([solve_each(*pair) for pair in pairs])


def select(stack: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Rows of a stack, where a stack of one is shared by every problem."""
    return stack if len(stack) == 1 else stack.take(which, axis=0)
