"""The measurements of Section 5. Every point is over ten random problems, as in the paper."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import rivals
from problems import Problems, with_identity, with_printed_operator

import dtifit_psd

SAMPLES, GAMMA, GAP, DECREASE = 10, 0.5, 1e-6, 1e-3
REPEATS = 5


class Outcome(NamedTuple):
    seconds: float
    iterations: np.ndarray
    quality: np.ndarray  # 10⁴ × (residual − best residual) / ‖c‖


def _ours(problems: Problems, **options: Any) -> rivals.Run:
    operators, targets = problems.operators, problems.targets
    started = time.perf_counter()
    solution = dtifit_psd.solve(operators, targets, **options)
    return rivals.Run(
        solution.x, solution.iterations, (time.perf_counter() - started) / len(targets)
    )


def median_iterations(iterations: np.ndarray) -> float:
    """Of the problems that iterated: the shortcuts for positive and zero optima take none."""
    return float(np.median(iterations[iterations > 0]))


def figure_1a(m: int, rng: np.random.Generator) -> float:
    run = _ours(with_identity(m, SAMPLES, rng), solver="short-step", gamma=GAMMA, decrease=DECREASE)
    return median_iterations(run.iterations)


def figure_1b(gamma: float, sigma: float | None) -> float:
    problems = with_printed_operator(SAMPLES, np.random.default_rng(0))
    run = _ours(problems, solver="short-step", gamma=gamma, sigma=sigma, decrease=DECREASE)
    return median_iterations(run.iterations)


def _fastest(solver: Callable[[Problems], rivals.Run], problems: Problems) -> rivals.Run:
    """One interruption would swamp a brief run, so take the fastest of several."""
    repeats = REPEATS if len(problems.targets[0]) <= 10 else 1
    return min((solver(problems) for _ in range(repeats)), key=lambda run: run.seconds)


def compare(problems: Problems, first_order: bool, swapped: bool = False) -> dict[str, Outcome]:
    stop = {"gamma": GAMMA, "mu_target": GAP / len(problems.targets[0])}
    solvers = {
        "short-step": partial(_ours, solver="short-step", **stop),
        "predictor-corrector": partial(_ours, **stop),
        "Clarabel, quadratic": rivals.clarabel_quadratic,
        "Clarabel, SOCP": rivals.clarabel_socp,
    }
    if first_order:
        solvers["Chambolle-Pock"] = rivals.chambolle_pock
    runs = {name: _fastest(solver, problems) for name, solver in solvers.items()}
    if swapped:
        runs["Chambolle-Pock, swapped"] = rivals.chambolle_pock(
            problems, most=200_000, swapped=True
        )
    residuals = {name: problems.residual(run.x) for name, run in runs.items()}
    best, size = np.min(list(residuals.values()), axis=0), np.linalg.norm(problems.c, axis=1)
    return {
        name: Outcome(run.seconds, run.iterations, 1e4 * (residuals[name] - best) / size)
        for name, run in runs.items()
    }


def share_with_start(problems: Problems, start: str) -> float:
    """How often Remark 4.2's or 4.3's start exists."""
    options = {"gamma": GAMMA, "start": start, "max_iter": 1}
    outcome = dtifit_psd.solve(problems.operators, problems.targets, **options).outcome
    needed = outcome > dtifit_psd.Outcome.ZERO
    return float(np.mean(outcome[needed] != dtifit_psd.Outcome.NO_START))
