"""Time the solver against Clarabel on one core, on problems that each have their own M.

    python benchmarks/solver.py

Only problems that need iterations are timed. Clarabel runs at its default tolerance of 1e-8.
"""

import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from measure import Targets, hardware, table
from threadpoolctl import threadpool_limits

import dtifit_psd
from dtifit_psd.resources import granted_cores
from dtifit_psd.solver.settings import STEP_RULES

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples" / "paper"))
from problems import Problems, with_condition
from rivals import clarabel_quadratic

CASES = [(2, 100), (3, 10), (3, 100), (3, 10_000), *((m, 100) for m in range(4, 11))]
BATCH_GOALS = {"predictor-corrector": 20, "short-step": 4}  # times Clarabel's own clock
BATCH_GOALS_AT_3 = {"predictor-corrector": 100, "short-step": 50}
COMPARED, TURNS = 100, 5  # problems that Clarabel solves too, and repeats of each timing


class Result(NamedTuple):
    """Microseconds a problem, with ours by step rule."""

    m: int
    kappa: float
    clarabel_clock: float
    clarabel_called: float
    batch: dict[str, float]
    alone: dict[str, float]
    all_cores: float  # the default rule, in a batch
    less_accurate: int  # answers, by either rule, whose residual is above Clarabel's


def hard_problems(m: int, kappa: float) -> Problems:
    count = 20_000 if m <= 3 else 4000 if m <= 6 else 1000
    every = with_condition(m, kappa, count, np.random.default_rng(0))
    hard = dtifit_psd.solve(every.operators, every.targets).iterations > 0
    return Problems(every.b[hard], every.c[hard])


def seconds_each(call: Callable[[], object], count: int) -> float:
    started = time.perf_counter()
    call()
    return (time.perf_counter() - started) / count


def one_at_a_time(operators: np.ndarray, targets: np.ndarray, solver: str) -> np.ndarray:
    pairs = zip(operators[:COMPARED], targets[:COMPARED], strict=True)
    return np.array([dtifit_psd.solve(*pair, solver=solver).x for pair in pairs])


def measure(m: int, kappa: float) -> Result:
    problems = hard_problems(m, kappa)
    compared = Problems(problems.b[:COMPARED], problems.c[:COMPARED])
    arrays, count = (problems.operators, problems.targets), len(problems.c)
    batch, alone = partial(dtifit_psd.solve, *arrays), partial(one_at_a_time, *arrays)

    seconds: dict[object, list[float]] = defaultdict(list)
    for _ in range(TURNS):  # in turn, so that drift in the machine touches them all
        peer = clarabel_quadratic(compared, tol=1e-8)
        seconds["clock"].append(peer.seconds)
        seconds["called"].append(peer.seconds_called)
        for rule in STEP_RULES:
            seconds["batch", rule].append(seconds_each(partial(batch, solver=rule), count))
            seconds["alone", rule].append(seconds_each(partial(alone, rule), COMPARED))
        seconds["all cores"].append(seconds_each(partial(batch, jobs=granted_cores()), count))
    micros = {name: 1e6 * statistics.median(each) for name, each in seconds.items()}

    allowed = compared.residual(peer.x) + 1e-12 * np.linalg.norm(compared.c, axis=1)
    return Result(
        m,
        kappa,
        clarabel_clock=micros["clock"],
        clarabel_called=micros["called"],
        batch={rule: micros["batch", rule] for rule in STEP_RULES},
        alone={rule: micros["alone", rule] for rule in STEP_RULES},
        all_cores=micros["all cores"],
        less_accurate=sum((compared.residual(alone(rule)) > allowed).sum() for rule in STEP_RULES),
    )


def row(result: Result, peer: float, ours: dict[str, float]) -> list[object]:
    cells = [
        f"{micros:.{2 if micros < 10 else 0}f} ({peer / micros:.1f}×)" for micros in ours.values()
    ]
    return [result.m, f"{result.kappa:g}", f"{peer:.0f}", *cells]


def targets(results: list[Result]) -> Targets:
    met = Targets()
    for rule in STEP_RULES:
        ratios = [(r.m, r.clarabel_clock / r.batch[rule]) for r in results]
        met.at_least(f"Batch, {rule}, worst m", min(x for _, x in ratios), BATCH_GOALS[rule])
        at_3 = min(ratio for m, ratio in ratios if m == 3)
        met.at_least(f"Batch, {rule}, m = 3, worst κ", at_3, BATCH_GOALS_AT_3[rule])
        alone = min(r.clarabel_called / r.alone[rule] for r in results)
        met.at_least(f"One problem, {rule}, worst m", alone, 1)
    met.at_most("Answers less accurate than Clarabel's", sum(r.less_accurate for r in results), 0)
    return met


def main() -> None:
    threadpool_limits(1)
    results = [measure(*case) for case in CASES]
    print(hardware(), "\n\nMicroseconds a problem, in a batch\n")
    rows = [
        [*row(r, r.clarabel_clock, r.batch), f"{r.batch[STEP_RULES[0]] / r.all_cores:.2f}×"]
        for r in results
    ]
    gain = f"Gain from `jobs={granted_cores()}`"
    print(table(["m", "κ", "Clarabel's clock", *STEP_RULES, gain], rows))
    print("Microseconds a call, with one problem\n")
    rows = [row(r, r.clarabel_called, r.alone) for r in results]
    print(table(["m", "κ", "Clarabel called", *STEP_RULES], rows))
    print(targets(results))


if __name__ == "__main__":
    main()
