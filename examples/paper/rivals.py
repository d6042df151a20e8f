"""Other solvers of the same problem. They stand in for the paper's MATLAB and licensed rivals."""

import time
from typing import NamedTuple

import clarabel
import numpy as np
from problems import Problems
from scipy import sparse

import dtifit_psd


class Run(NamedTuple):
    x: np.ndarray  # (count, m, m)
    iterations: np.ndarray
    seconds: float  # a problem; for Clarabel by its own clock, without Python's share
    seconds_called: float | None = None  # for Clarabel: the whole call, given its sparse matrices


def _to_cone(k: int) -> np.ndarray:
    """Clarabel lists a triangle by columns, and `pack` by rows."""
    m = dtifit_psd.unpack(np.zeros(k)).shape[0]
    rows, columns = np.triu_indices(m)
    return np.eye(k)[np.lexsort((rows, columns))]


def _solve_each(programs: list[tuple], k: int, tol: float) -> Run:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    started = time.perf_counter()
    solutions = [clarabel.DefaultSolver(*program, settings).solve() for program in programs]
    seconds_called = (time.perf_counter() - started) / len(programs)
    return Run(
        dtifit_psd.unpack(np.array([solution.x[:k] for solution in solutions])),
        np.array([solution.iterations for solution in solutions]),
        float(np.mean([solution.solve_time for solution in solutions])),
        seconds_called,
    )


def clarabel_quadratic(problems: Problems, tol: float = 1e-6) -> Run:
    """Minimise ½⟨X, MX⟩ − ⟨C, X⟩, as QSDP does in the paper."""
    targets, k = problems.targets, problems.b.shape[2]
    cone = (
        sparse.csc_matrix(-_to_cone(k)),
        np.zeros(k),
        [clarabel.PSDTriangleConeT(len(targets[0]))],
    )
    pairs = zip(problems.operators, dtifit_psd.pack(targets), strict=True)
    return _solve_each([(sparse.csc_matrix(np.triu(m)), -c, *cone) for m, c in pairs], k, tol)


def clarabel_socp(problems: Problems, tol: float = 1e-6) -> Run:
    """Minimise t subject to ‖BX − c‖ ≤ t, as SDPT3 and Mosek do in the paper."""
    _, rows, k = problems.b.shape
    m = len(problems.targets[0])
    cones = [clarabel.SecondOrderConeT(rows + 1), clarabel.PSDTriangleConeT(m)]
    last, no_quadratic = np.eye(k + 1)[k], sparse.csc_matrix((k + 1, k + 1))
    programs = []
    for b, c in zip(*problems, strict=True):
        matrix = np.vstack([-last, np.pad(np.vstack([b, -_to_cone(k)]), ((0, 0), (0, 1)))])
        offsets = np.concatenate([[0], c, np.zeros(k)])
        programs.append((no_quadratic, last, sparse.csc_matrix(matrix), offsets, cones))
    return _solve_each(programs, k, tol)


def chambolle_pock(
    problems: Problems, tol: float = 1e-6, most: int = 1_000_000, swapped: bool = False
) -> Run:
    """The accelerated method, with the paper's step lengths and stopping rule; batched.

    F* is the strongly convex side, so σ shrinks and τ grows. `swapped` does the opposite.
    """
    started, (count, _, k) = time.perf_counter(), problems.b.shape
    answers, iterations, live = np.zeros((count, k)), np.full(count, most), np.arange(count)
    b, c = problems
    norm = np.linalg.norm(b, 2, axis=(1, 2))[:, None]
    tau, sigma = 1.9 / norm, 0.5 / norm
    x, y, first_move = np.zeros((count, k)), 0 * c, np.zeros(count)
    for iteration in range(1, most + 1):
        next_y = (y + sigma * (np.vecdot(b, x[:, None]) - c)) / (1 + sigma)
        theta = 1 / np.sqrt(1 + 2 * (tau if swapped else sigma))
        y, y_ahead = next_y, next_y + theta * (next_y - y)
        sigma, tau = (sigma / theta, tau * theta) if swapped else (sigma * theta, tau / theta)
        values, vectors = np.linalg.eigh(
            dtifit_psd.unpack(x - tau * np.vecdot(b.mT, y_ahead[:, None]))
        )
        next_x = dtifit_psd.pack((vectors * values.clip(0)[:, None]) @ vectors.mT)
        move, x = np.linalg.norm(next_x - x, axis=1), next_x
        first_move = move if iteration == 1 else first_move
        answers[live] = x
        if not (going := move > tol * first_move).all():
            iterations[live[~going]] = iteration
            state = live, b, c, x, y, tau, sigma, first_move
            live, b, c, x, y, tau, sigma, first_move = (array[going] for array in state)
            if not live.size:
                break
    return Run(dtifit_psd.unpack(answers), iterations, (time.perf_counter() - started) / count)
