"""3 × 3 tensors held as (6, voxels): invariants, changes of frame and eigensystems."""

import numpy as np

from dtifit_psd.kernel import library, routines
from dtifit_psd.solver import symmetric as sym

IDENTITY = sym.identity(3)[:, None]
# Derived: rounding to float32 moves an eigenvalue by at most 2⁻²⁴ of the trace, in any frame.
ROUNDING_MARGIN = 2.0**-22
LEAST_STORED = 1e-30
# The rows, in the solver's orthonormal coordinates: those off the diagonal are √2 times the entry.
XX, XY, XZ, YY, YZ, ZZ = range(6)
# These hold in every design, and index its coefficients too.
LOG_S0_COLUMN = 0  # unless S0 is measured
TENSOR_SIZE = 6
TENSOR_COLUMNS = slice(-TENSOR_SIZE, None)
OTHER_COLUMNS = slice(None, -TENSOR_SIZE)
# Its columns are orthonormal: the isotropic tensor, and five deviatoric ones.
# kernel/c/denoise/tgv.h relies on it.
BASIS = np.array(
    [
        np.array([1, 0, 0, 1, 0, 1]) / np.sqrt(3),
        np.array([1, 0, 0, -1, 0, 0]) / np.sqrt(2),
        np.array([1, 0, 0, 1, 0, -2]) / np.sqrt(6),
        *np.eye(6)[[1, 2, 4]],
    ]
).T


def trace(x: np.ndarray) -> np.ndarray:
    return x[XX] + x[YY] + x[ZZ]


def ratio_or_zero(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def _squared_deviation(x: np.ndarray) -> np.ndarray:
    """‖X − MD·I‖², by differences, so that an isotropic tensor gives exactly zero."""
    diagonal = (x[XX] - x[YY]) ** 2 + (x[YY] - x[ZZ]) ** 2 + (x[ZZ] - x[XX]) ** 2
    return diagonal / 3 + x[XY] ** 2 + x[XZ] ** 2 + x[YZ] ** 2


def fractional_anisotropy(x: np.ndarray) -> np.ndarray:
    """FA (voxels,). It is 0 for a zero tensor, and can exceed 1 for one that is not positive."""
    return np.sqrt(ratio_or_zero(1.5 * _squared_deviation(x), np.einsum("iv,iv->v", x, x)))


def mode(evals: np.ndarray) -> np.ndarray:
    """The mode of anisotropy, from eigenvalues (3, voxels): −1 is planar, and 1 is linear."""
    md = evals.mean(axis=0)
    a, b, c = evals - md
    size = np.sqrt(a * a + b * b + c * c)
    size[size <= 1e-12 * np.abs(md)] = 0  # isotropic, but for rounding
    return np.clip(ratio_or_zero(3 * np.sqrt(6) * a * b * c, size * size * size), -1, 1)


def is_definite(x: np.ndarray, shift: np.ndarray | float = 0) -> np.ndarray:
    """Whether X − shift·I is positive definite, by elimination without division."""
    if library.active() and x.ndim == 2 and np.shape(shift) in ((), x.shape[1:]):
        shifts = np.broadcast_to(shift, x.shape[1]) if np.ndim(shift) or shift else None
        return routines.is_definite(x, shifts)
    xx, half_xy = x[XX] - shift, x[XY] / 2
    yy, zz = xx * (x[YY] - shift) - half_xy * x[XY], xx * (x[ZZ] - shift) - x[XZ] * x[XZ] / 2
    yz = np.sqrt(0.5) * xx * x[YZ] - half_xy * x[XZ]
    return (xx > 0) & (yy > 0) & (yy * zz > yz * yz)


def congruence(x: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """AXAᵀ, for one A (3, 3) or one for each voxel (voxels, 3, 3)."""
    return sym.pack(transform @ sym.unpack(x.T) @ transform.mT).T


def eigensystem(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values (3, voxels), descending, and unit vectors (3, 3, voxels), by value then component."""
    if library.active():
        return routines.eigensystem(x)
    values, vectors = np.linalg.eigh(sym.unpack(x.T))
    vectors = vectors.T[::-1]
    return values.T[::-1], vectors * np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)


def survive_rounding(x: np.ndarray, floor: float) -> None:
    """Raise, in place, the tensors that float32 storage could make indefinite."""
    margin = ROUNDING_MARGIN * trace(x) + LEAST_STORED
    large = np.flatnonzero(margin > floor)  # the floor itself protects the others
    at_risk = large[~is_definite(x.take(large, axis=1), margin[large])]
    if at_risk.size:
        values, _ = eigensystem(x[:, at_risk])
        x[:, at_risk] += np.maximum(margin[at_risk] - values[-1], 0) * IDENTITY
