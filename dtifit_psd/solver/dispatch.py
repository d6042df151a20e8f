"""Send a batch to the kernel or to its NumPy twin, and give failures a safe answer."""

import numpy as np

from dtifit_psd.kernel import library
from dtifit_psd.kernel import solver as kernel
from dtifit_psd.solver import interior
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.settings import SolverSettings
from dtifit_psd.solver.solution import Answers, Outcome


def kernel_serves(size: int, settings: SolverSettings) -> bool:
    """Whether C solves problems of `size` coordinates. The paper's other starts stay in NumPy."""
    usual_start = settings.start == "central" and settings.neighbourhood == "F"
    usual = usual_start and settings.shortcuts and not settings.history
    return size in kernel.ORDER_OF_SIZE and usual and library.active() is not None


def _in_kernel(operators: np.ndarray, targets: np.ndarray, settings: SolverSettings) -> Answers:
    native = kernel.Settings(
        gamma=settings.gamma,
        sigma=settings.sigma_for(sym.order_of(targets.shape[1])),
        tol=settings.tol,
        mu_target=settings.mu_target or 0,
        decrease=settings.decrease or 0,
        max_iter=settings.max_iter,
        short_step=settings.solver == "short-step",
        restart_after=interior.PREDICTOR_CORRECTOR_LIMIT,
    )
    return Answers(*kernel.solve(operators, targets, native))


def _better_of_clipped(operators: np.ndarray, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An unfinished iterate can be far off. A lower objective keeps its gap a valid bound."""
    clipped = sym.clip_eigenvalues(np.nan_to_num(sym.solve_each(operators, targets)))
    candidates = np.stack([np.zeros_like(x), clipped, x])
    objective = np.vecdot(candidates, sym.apply(operators, candidates) / 2 - targets)
    best = np.where(np.isnan(objective), np.inf, objective).argmin(axis=0)
    return candidates[best, np.arange(len(x))]


def solve_packed(operators: np.ndarray, targets: np.ndarray, settings: SolverSettings) -> Answers:
    """Solve for operators (n or 1, k, k) and targets (n, k). No problem raises an exception."""
    solve = _in_kernel if kernel_serves(targets.shape[1], settings) else interior.solve_packed
    answers = solve(operators, targets, settings)
    if np.count_nonzero(answers.certified) == len(targets):
        return answers
    failed = np.flatnonzero(~answers.certified & (answers.outcome != Outcome.BAD_OPERATOR))
    if failed.size:
        problems = sym.select(operators, failed), targets[failed]
        answers.x[failed] = _better_of_clipped(*problems, answers.x[failed])
    return answers
