"""`--denoise tgv`: total generalised variation of second order. Twin: kernel/c/denoise/tgv.h.

Chambolle and Pock's method, over-relaxed, solves the problem of tgv_problem.py. Its proximal step
for u is the weighted projection with the operator P + I/τ, and nearly every voxel skips the solver.
The strength multiplies α₁ and α₀.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dtifit_psd.denoise.blocks import Threads
from dtifit_psd.denoise.field import BASIS, ENTRY, LOG_S0, TENSOR, Field, Gaussian, as_matrices
from dtifit_psd.denoise.tgv_problem import PLANES, Problem, build_problem, local_errors
from dtifit_psd.fitting import tensors
from dtifit_psd.kernel import denoising, library
from dtifit_psd.kernel.denoising import CHANNELS
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.dispatch import solve_packed
from dtifit_psd.solver.settings import SolverSettings
from dtifit_psd.uncertainty.precision import eliminate_s0

# These are chosen.
# The iteration stops when CHECK_EVERY steps have moved the tensors by less than TOLERANCE standard
# errors, on average over voxels and components.
TOLERANCE, CHECK_EVERY, MOST_ITERATIONS = 0.002, 10, 400
TRIAL_ITERATIONS = 40
RELAXATION = 1.8
PART = np.array([0, 1, 1, 1, 1, 1, 1, 1])  # of each channel: isotropic, or deviatoric and padding
HALF_ROOT = np.float32(np.sqrt(0.5))


class _Iterate(NamedTuple):
    """In the order of `tgv_field` in the kernel. Tensors are padded with zeros to CHANNELS.

    The arrays with a row more than there are voxels keep it zero, for whatever is outside.
    """

    fit: np.ndarray  # (voxels, CHANNELS)
    gains: np.ndarray  # (voxels, 6, CHANNELS): the transpose of (I + τP)⁻¹
    primal: np.ndarray  # (voxels + 1, 4, CHANNELS): u, and w along each axis
    leading: np.ndarray  # the same, extrapolated
    dual: np.ndarray  # (voxels + 1, 9, CHANNELS)
    proximal: np.ndarray  # (voxels, CHANNELS): the proximal point for u, without the cone
    indefinite: np.ndarray  # (voxels,): where that point is not above the floor


def _dual_step(problem: Problem, state: _Iterate, strength: float, block: slice) -> None:
    ahead, behind = problem.neighbours[block].transpose(1, 2, 0)
    reach, u, w = problem.reach, state.leading[:, 0], state.leading[:, 1:]
    terms = [(u[ahead[a]] - u[block]) * reach[a] - w[block, a] for a in range(3)]
    terms += [(w[block, a] - w[behind[a], a]) * reach[a] for a in range(3)]
    for a, b in PLANES:
        across = (w[ahead[b], a] - w[block, a]) * reach[b]
        terms.append(HALF_ROOT * (across + (w[ahead[a], b] - w[block, b]) * reach[a]))

    dual = state.dual[block]
    moved = dual + problem.dual_steps[block][..., PART] * np.stack(terms, axis=1)
    norms = np.stack([np.abs(moved[..., 0]), np.linalg.norm(moved[..., 1:], axis=-1)], axis=-1)
    bounds = np.float32(strength) * problem.weights[block]
    shrinkage = np.where(norms > bounds, bounds / norms, 1)
    dual += RELAXATION * (moved * shrinkage[..., PART] - dual)


def _primal_step(problem: Problem, state: _Iterate, floor: float, block: slice) -> None:
    ahead, behind = problem.neighbours[block].transpose(1, 2, 0)
    reach, dual, primal = problem.reach, state.dual, state.primal[block]
    descent = np.zeros_like(primal)
    for a in range(3):
        descent[:, 0] += (dual[block, a] - dual[behind[a], a]) * reach[a]
        descent[:, 1 + a] = dual[block, a] + (dual[ahead[a], 3 + a] - dual[block, 3 + a]) * reach[a]
    for term, plane in enumerate(PLANES, start=6):
        for a, b in (plane, plane[::-1]):
            descent[:, 1 + a] += (dual[block, term] - dual[behind[b], term]) * reach[b] * HALF_ROOT

    moved, fit = primal + problem.primal_steps[block][..., PART] * descent, state.fit[block]
    moved[:, 0] = fit + np.einsum("vij,vi->vj", state.gains[block], (moved[:, 0] - fit)[:, :6])
    state.proximal[block] = moved[:, 0]
    state.indefinite[block] = ~tensors.is_definite(BASIS @ moved[:, 0, :6].T, floor)
    state.leading[block] = 2 * moved - primal
    primal += RELAXATION * (moved - primal)


class TotalGeneralisedVariation:
    """The denoiser for one field. `floor` is the least eigenvalue in the field's units, and
    `solver` is None to leave out the cone."""

    most_steps = MOST_ITERATIONS
    noise_share = 0.8  # lower than for `local`, as too much of this method is worse than none

    def __init__(
        self, field: Field, threads: Threads, floor: float, solver: SolverSettings | None
    ) -> None:
        self.field, self.threads, self.floor, self.solver = field, threads, floor, solver
        self.errors = local_errors(field)
        self.problem = build_problem(field, self.errors)
        self.inverse_steps = 1 / self.problem.primal_steps[:, 0, PART[:6]]
        self.gains = np.zeros((len(field), 6, CHANNELS), np.float32)
        threads.each_block(self._find_gains, len(field))

    def trial(self, fit: np.ndarray, strength: float) -> np.ndarray:
        """Nearly the unconstrained estimate (7, voxels), had the voxels' fits been `fit`."""
        state = self._start(fit)
        self._iterate(state, strength, TRIAL_ITERATIONS, solver=None)
        return np.vstack([fit[LOG_S0], state.proximal[:, :6].T])

    def run(
        self, strength: float, tick: Callable[[int], object]
    ) -> tuple[Gaussian, dict[str, Any]]:
        """The last proximal problem, which the constraint then solves, and how the run ended."""
        state = self._start(self.field.fits.mean)
        iterations, change = 0, np.inf
        while change > TOLERANCE and iterations < MOST_ITERATIONS:
            before = state.primal[:-1, 0, :6].copy()
            self._iterate(state, strength, CHECK_EVERY, self.solver)
            moved = (state.primal[:-1, 0, :6] - before) / self.errors[:, PART[:6]]
            change = float(np.abs(moved).mean(dtype=float))
            iterations += CHECK_EVERY
            tick(CHECK_EVERY)
        proximal = state.proximal[:, :6].T
        del state  # which makes room for the posterior
        outcome = {"iterations": iterations, "converged": change <= TOLERANCE}
        return self._posterior(proximal), outcome | {"residual": change, "tolerance": TOLERANCE}

    def _operators(self, voxels: slice | np.ndarray) -> np.ndarray:
        """P + I/τ, (voxels, 6, 6)."""
        operators = eliminate_s0(as_matrices(self.field.fits.precision[:, voxels]))[0]
        np.einsum("vii->vi", operators)[:] += self.inverse_steps[voxels]
        return operators

    def _find_gains(self, block: slice) -> None:
        inverses = np.linalg.inv(self._operators(block))
        self.gains[block, :, :6] = self.inverse_steps[block, :, None] * inverses

    def _start(self, fit: np.ndarray) -> _Iterate:
        count = len(self.field)
        primal = np.zeros((count + 1, 4, CHANNELS), np.float32)
        primal[:-1, 0, :6] = fit[TENSOR].T
        return _Iterate(
            fit=primal[:-1, 0].copy(),
            gains=self.gains,
            primal=primal,
            leading=primal.copy(),
            dual=np.zeros((count + 1, 9, CHANNELS), np.float32),
            proximal=np.zeros((count, CHANNELS), np.float32),
            indefinite=np.zeros(count, bool),
        )

    def _iterate(
        self, state: _Iterate, strength: float, iterations: int, solver: SolverSettings | None
    ) -> None:
        if library.active():
            sweeps = denoising.tgv_sweeps(self.problem, state, strength, self.floor, RELAXATION)
        else:
            sweeps = [
                partial(_dual_step, self.problem, state, strength),
                partial(_primal_step, self.problem, state, self.floor),
            ]
        for _ in range(iterations):
            for sweep in sweeps:
                self.threads.each_block(sweep, len(self.field))
            if solver:
                voxels = np.flatnonzero(state.indefinite)
                self.threads.each_block(partial(self._project, state, voxels, solver), len(voxels))

    def _project(
        self, state: _Iterate, indefinite: np.ndarray, solver: SolverSettings, block: slice
    ) -> None:
        """Move proximal points into the cone, and with them what the step made of them."""
        voxels = indefinite[block]
        operators = BASIS @ self._operators(voxels) @ BASIS.T
        excess = state.proximal[voxels, :6] @ BASIS.T - self.floor * sym.identity(3)
        answers = solve_packed(operators, sym.apply(operators, excess), solver)
        correction = (answers.x - excess) @ BASIS
        state.primal[voxels, 0, :6] += RELAXATION * correction
        state.leading[voxels, 0, :6] += 2 * correction

    def _posterior(self, proximal: np.ndarray) -> Gaussian:
        """With ln S0 put back, at its best value for each tensor."""
        mean, precision = (array.copy() for array in self.field.fits)
        for entry, moved in zip(ENTRY[LOG_S0, TENSOR], proximal - mean[TENSOR], strict=True):
            mean[LOG_S0] -= precision[entry] / precision[ENTRY[LOG_S0, LOG_S0]] * moved
        mean[TENSOR] = proximal
        precision[ENTRY.diagonal()[TENSOR]] += self.inverse_steps.T
        return Gaussian(mean, precision)
