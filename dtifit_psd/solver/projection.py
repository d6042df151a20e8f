"""`project` and `solve`: the public face of the solver, with checks and bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dtifit_psd.errors import InputError
from dtifit_psd.solver import checks
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.blocks import Stack, solve_blocks
from dtifit_psd.solver.settings import SolverSettings, require_count
from dtifit_psd.solver.solution import Solution

DEFAULT_SETTINGS = SolverSettings()


def _settings(options: dict[str, Any], jobs: int) -> SolverSettings:
    require_count("jobs", jobs)
    return SolverSettings(**options) if options else DEFAULT_SETTINGS


def project(B: ArrayLike, c: ArrayLike, *, jobs: int = 1, **options: Any) -> Solution:
    """Minimise ‖BX − c‖ over positive semi-definite X, where (BX)ᵢ = ⟨Bᵢ, X⟩.

    B is (N, m, m), or (..., N, m, m) for an operator of each problem's own; c is (..., N).
    Leading axes broadcast. The options are those of `solve`.
    """
    rows, data = checks.square_matrices("B", B), checks.real_array("c", c)
    if rows.ndim < 3 or data.shape[-1:] != rows.shape[-3:-2] or not data.shape[-1]:
        raise InputError(
            f"B has shape {rows.shape} and c has shape {data.shape}. "
            "They must be (..., N, m, m) and (..., N)."
        )
    checks.require_finite("B", rows)
    checks.require_finite("c", data)

    def form(rows: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        checks.require_symmetric("B", rows)
        design = sym.pack(rows)
        return design.mT @ design, (data[:, None] @ design)[:, 0]

    stacks = Stack(rows, 3), Stack(data, 1)
    return solve_blocks("B*B", *stacks, form, rows.shape[-1], _settings(options, jobs), jobs)


def solve(M: ArrayLike, C: ArrayLike, *, jobs: int = 1, **options: Any) -> Solution:
    """Minimise ½⟨X, MX⟩ − ⟨C, X⟩ over positive semi-definite X, for m up to 50.

    C is (..., m, m). M is symmetric positive definite, one or a stack: either (..., k, k) in the
    coordinates of `dtifit_psd.pack`, with k = m(m + 1)/2, or (..., m, m, m, m), with
    (MX)ᵢⱼ = Σ Mᵢⱼₚq Xₚq. Leading axes broadcast.

    Options:
        jobs: the number of threads that share a batch. The result does not depend on it.
        solver: "predictor-corrector", or "short-step" for Algorithm 4.1.
        gamma, sigma: the neighbourhood's width, 0.9, and the centring of "short-step", 1 − γ/√m.
        tol: certify a gap of at most tol·⟨X̄, MX̄⟩, where MX̄ = C. Default 1e-12.
        mu_target, decrease: instead stop at this absolute μ, or at this fraction of the first μ.
        max_iter: the most iterations for one problem, a restart included.
        start: "central", "identity" (Remark 4.2) or "shifted" (Remark 4.3).
        neighbourhood: "F" or "2", the norm in which the start is central.
        shortcuts: False to iterate even where X̄ or zero is known to be the answer.
        history: True to keep every iterate.
    """
    given, targets = checks.real_array("M", M), checks.square_matrices("C", C)
    order = targets.shape[-1]
    size = order * (order + 1) // 2
    packed = given.shape[-2:] == (size, size)
    if not packed and given.shape[-4:] != (order,) * 4:
        raise InputError(
            f"M has shape {given.shape}, but C has m = {order}. "
            f"M must be (..., {size}, {size}) or (..., {order}, {order}, {order}, {order})."
        )
    checks.require_finite("C", targets)

    def form(operators: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        checks.require_symmetric("C", targets)
        if not packed:
            operators = sym.pack(np.moveaxis(sym.pack(operators), -1, 1)).mT
        return operators, sym.pack(targets)

    stacks = Stack(given, 2 if packed else 4), Stack(targets, 2)
    return solve_blocks("M", *stacks, form, order, _settings(options, jobs), jobs)
