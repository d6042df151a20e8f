"""The interior point method in batched NumPy, for any m. kernel/c/solver.h is its twin."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.checks import ASYMMETRY_LIMIT
from dtifit_psd.solver.settings import SolverSettings
from dtifit_psd.solver.solution import Answers, History, Outcome
from dtifit_psd.solver.start import starting_pair
from dtifit_psd.solver.steps import Step, predictor_corrector, short_step

# These are chosen.
CONDITION_LIMIT = 1e13  # beyond it an operator cannot be told from a singular one
PREDICTOR_CORRECTOR_LIMIT = 60  # it needs about 10 iterations, so by now it is going in circles
TINY = 2.0**-1000

Iterate = tuple[np.ndarray, np.ndarray, float]


@dataclass
class Problems:
    """A batch scaled so that M has mean eigenvalue 1 and ‖BX̄‖ = 1, X̄ being `unconstrained`."""

    operators: np.ndarray
    targets: np.ndarray
    unconstrained: np.ndarray
    x_unit: np.ndarray
    s_unit: np.ndarray
    valid: np.ndarray

    @classmethod
    def scaled(cls, operators: np.ndarray, targets: np.ndarray) -> "Problems":
        size = targets.shape[-1]
        mean = np.trace(operators, axis1=1, axis2=2) / size
        asymmetry = np.abs(operators - operators.mT).max(axis=(1, 2))
        operators = (operators + operators.mT) / (2 * mean[:, None, None])
        spectrum = sym.eigenvalues(operators)
        valid = (mean > 0) & (asymmetry <= ASYMMETRY_LIMIT * mean) & (spectrum[:, 0] > 0)
        valid &= (1 / spectrum).sum(axis=1) < CONDITION_LIMIT

        peak = np.abs(targets).max(axis=1, initial=TINY)[:, None]
        unconstrained = sym.solve_each(operators, targets / peak)
        norm = np.sqrt(np.maximum(np.vecdot(unconstrained, targets / peak), TINY))[:, None]
        s_unit = (peak * norm)[:, 0]
        valid = np.broadcast_to(valid, s_unit.shape)
        return cls(
            operators, targets / peak / norm, unconstrained / norm, s_unit / mean, s_unit, valid
        )

    def subset(self, which: np.ndarray) -> "Problems":
        own = self.targets, self.unconstrained, self.x_unit, self.s_unit, self.valid
        return Problems(sym.select(self.operators, which), *(field[which] for field in own))


def _follow(
    problems: Problems,
    start: tuple[np.ndarray, np.ndarray],
    settings: SolverSettings,
    rule: str,
    budget: np.ndarray,
    trails: list[list[Iterate]],
) -> Answers:
    """Follow the central path until each problem meets its goal or cannot go on."""
    x, s = start[0].copy(), start[1].copy()
    order = sym.order_of(x.shape[-1])
    take_step: Callable[..., Step] = predictor_corrector
    if rule == "short-step":
        take_step = partial(short_step, gamma=settings.gamma, sigma=settings.sigma_for(order))
    gap, iterations = np.vecdot(x, s), np.zeros(len(x), np.int32)
    enough = np.full(len(x), settings.tol)
    if not settings.relative_stop:
        absolute = order * (settings.mu_target or 0) / (problems.x_unit * problems.s_unit)
        enough = np.maximum(absolute, (settings.decrease or 0) * gap)

    live, length = np.arange(len(x)), np.zeros(len(x))
    while True:
        if settings.history:
            for n, step in zip(live, length, strict=True):
                trails[n].append((x[n] * problems.x_unit[n], s[n] * problems.s_unit[n], step))
        goal = enough[live]
        if settings.relative_stop:
            # When X̄ is almost positive the error falls only as √gap, so aim lower there.
            squared_distance = gap[live] - np.vecdot(problems.unconstrained[live], s[live])
            goal = goal * np.sqrt(np.clip(squared_distance, 1e-6, 1))
        live = live[(gap[live] >= goal) & (iterations[live] < budget[live])]
        if not live.size:
            break
        dx, ds, length = take_step(sym.select(problems.operators, live), x[live], s[live])
        next_x, next_s = x[live] + length[:, None] * dx, s[live] + length[:, None] * ds
        inside = sym.is_definite(np.stack([next_x, next_s])).all(axis=0)
        inside &= np.vecdot(next_x, next_s) > 0
        live, length = live[inside], length[inside]
        x[live], s[live] = next_x[inside], next_s[inside]
        gap[live] = np.vecdot(x[live], s[live])
        iterations[live] += 1

    # Rounding lets S drift from MX − C. Charging for that keeps the gap a true bound.
    drift = sym.apply(problems.operators, x) - problems.targets - s
    gap += np.vecdot(drift, sym.solve_each(problems.operators, drift)) / 2
    outcome = np.where(gap <= enough, Outcome.CONVERGED, Outcome.STALLED)
    return Answers(x, gap, iterations, outcome)


def _iterate(problems: Problems, settings: SolverSettings, trails: list[list[Iterate]]) -> Answers:
    x, s = starting_pair(problems.operators, problems.targets, problems.unconstrained, settings)
    started = np.isfinite(x[:, 0])
    proven = settings.solver == "short-step"
    limit = settings.max_iter if proven else min(settings.max_iter, PREDICTOR_CORRECTOR_LIMIT)
    best = _follow(problems, (x, s), settings, settings.solver, np.full(len(x), limit), trails)

    again = np.flatnonzero(started & ~best.certified & (best.iterations < settings.max_iter))
    if again.size and not proven:
        budget = settings.max_iter - best.iterations[again]
        start, their_trails = (x[again], s[again]), [trails[n] for n in again]
        second = _follow(
            problems.subset(again), start, settings, "short-step", budget, their_trails
        )
        better = second.gap < best.gap[again]
        best.x[again[better]], best.gap[again[better]] = second.x[better], second.gap[better]
        best.outcome[again[second.certified]] = Outcome.RESTARTED
        best.iterations[again] += second.iterations

    best.outcome[~best.certified & (best.iterations >= settings.max_iter)] = Outcome.ITERATION_LIMIT
    # Scaled, X = 0 is at most ½‖BX̄‖² = ½ above the optimum.
    best.x[~started], best.gap[~started], best.outcome[~started] = 0, 0.5, Outcome.NO_START
    return best


def _history(trail: list[Iterate], size: int) -> History:
    x, s = (np.reshape([entry[side] for entry in trail], (-1, size)) for side in (0, 1))
    mu = np.vecdot(x, s) / sym.order_of(size)
    return History(sym.unpack(x), sym.unpack(s), mu, np.array([entry[2] for entry in trail]))


@np.errstate(all="ignore")  # a breakdown shows as NaN, and becomes that problem's outcome
def solve_packed(operators: np.ndarray, targets: np.ndarray, settings: SolverSettings) -> Answers:
    """Solve for operators (n or 1, k, k) and targets (n, k), in orthonormal coordinates."""
    count, size = targets.shape
    problems, answers = Problems.scaled(operators, targets), Answers.blank(count, size)
    norm = np.linalg.norm(problems.targets, axis=1)
    positive, zero = np.zeros(count, bool), norm == 0
    if settings.shortcuts:
        positive = problems.valid & sym.is_definite(problems.unconstrained)  # Remark 4.3
        margin = 1e-14 * norm[:, None] * sym.identity(sym.order_of(size))
        zero |= sym.is_definite(margin - problems.targets)  # X = 0 is optimal when −C ⪰ 0
    answers.x[positive] = problems.unconstrained[positive]
    answers.outcome[zero & ~positive] = Outcome.ZERO
    answers.outcome[~problems.valid] = Outcome.BAD_OPERATOR

    hard = np.flatnonzero(problems.valid & ~positive & ~zero)
    trails: list[list[Iterate]] = [[] for _ in range(count)]
    if hard.size:
        answers.put(hard, _iterate(problems.subset(hard), settings, [trails[n] for n in hard]))
    x_unit, s_unit = np.where(problems.valid, [problems.x_unit, problems.s_unit], 0)
    return answers._replace(
        x=answers.x * x_unit[:, None],
        gap=answers.gap * x_unit * s_unit,
        history=[_history(trail, size) for trail in trails] if settings.history else None,
    )
