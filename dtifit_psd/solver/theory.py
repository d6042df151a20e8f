"""The paper's measures, bounds and closed form, as functions."""

from math import floor, inf, log, sqrt

import numpy as np
from numpy.typing import ArrayLike

from dtifit_psd.errors import InputError, SettingError
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.checks import symmetric_matrices
from dtifit_psd.solver.settings import require_between, require_choice


def packed_centrality(x: np.ndarray, s: np.ndarray, norm: str) -> np.ndarray:
    """`centrality`, for X and S in orthonormal coordinates (..., k), with no checks."""
    product = sym.jordan(x, s)
    deviation, mu = sym.traceless(product), sym.mean_eigenvalue(product)
    if norm == "F":
        distance = np.linalg.norm(deviation, axis=-1)
    else:
        spectrum = sym.eigenvalues(sym.unpack(deviation))
        distance = np.abs(spectrum).max(axis=-1) if norm == "2" else -spectrum[..., 0]
    interior = sym.is_definite(x) & sym.is_definite(s)
    return np.where(interior, distance / np.where(interior, mu, 1), inf)


def centrality(X: ArrayLike, S: ArrayLike, norm: str = "F") -> np.ndarray:
    """The least γ for which (X, S) is in the neighbourhood (3.1); infinite outside the cone.

    X and S are (..., m, m), and `norm` is "F", "2" or "-inf".
    """
    require_choice("norm", norm, ("F", "2", "-inf"))
    x, s = sym.pack(symmetric_matrices("X", X)), sym.pack(symmetric_matrices("S", S))
    return packed_centrality(x, s, norm)


def iteration_bound(m: int, kappa: float, decrease: float, gamma: float = 0.5) -> int:
    """Theorem 4.1: iterations that suffice for `short-step` to cut μ by the factor `decrease`.

    `kappa` is M's condition number. The theorem assumes the F neighbourhood and σ = 1 − γ/√m.
    """
    require_between("decrease", decrease, 0, 1)
    require_between("gamma", gamma, 0, 1)
    if not (m >= 1 and 1 <= kappa < inf):
        raise SettingError(f"m is {m} and kappa is {kappa}. Both must be at least 1.")
    delta = min(gamma / 2, (1 - gamma) ** 2 / (8 * kappa**2)) / sqrt(m)
    return floor(-log(decrease) / delta) + 1


def closed_form(A: ArrayLike, C: ArrayLike) -> np.ndarray:
    """Remark 2.3: the optimum where MX = AXA for a positive definite A. Both are (..., m, m)."""
    weight, target = symmetric_matrices("A", A), symmetric_matrices("C", C)
    if weight.shape[-1] != target.shape[-1]:
        raise InputError(f"A is {weight.shape} and C is {target.shape}. Give them the same m.")
    white = sym.whitening(sym.pack(weight))
    if not np.isfinite(white).all():
        raise InputError("A is not positive definite, which Remark 2.3 needs. Use solve(M, C).")
    return white.mT @ sym.unpack(sym.clip_eigenvalues(sym.pack(white @ target @ white.mT))) @ white
