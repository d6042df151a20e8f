"""Least squares on the signal itself, by Gauss-Newton steps that are each a projection problem."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dtifit_psd.fitting.constraint import Estimate
from dtifit_psd.fitting.least_squares import LinearFit, select_voxels, weighted_fit
from dtifit_psd.fitting.samples import BEYOND_NOISE, Observations
from dtifit_psd.fitting.settings import EstimatorSettings
from dtifit_psd.fitting.signal_model import SignalModel, constrain_some
from dtifit_psd.fitting.status import Status

# These are chosen.
MOST_STEPS = 50
MOST_HALVINGS = 12
DAMPING = 1e-6  # the least weight, with the voxel's largest sample as 1
# Done when a step would move the prediction by this fraction of the residual, squared.
SETTLED = 1e-8


LogSignal = Callable[[np.ndarray], np.ndarray]  # from coefficients


def _misfit(signal: np.ndarray, predicted: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    residual = signal - predicted
    return np.einsum("nv,nv->v", residual, residual if weights is None else residual * weights)


class _Iterate(NamedTuple):
    """The voxels that have not settled yet, along the last axis of every field."""

    voxels: np.ndarray  # their positions in the chunk
    signal: np.ndarray
    sample_weights: np.ndarray | None
    coefficients: np.ndarray
    predicted: np.ndarray
    misfit: np.ndarray

    def moved_to(self, log_signal: LogSignal, coefficients: np.ndarray) -> "_Iterate":
        predicted = np.exp(log_signal(coefficients))
        misfit = _misfit(self.signal, predicted, self.sample_weights)
        return self._replace(coefficients=coefficients, predicted=predicted, misfit=misfit)

    def part(self, which: np.ndarray) -> "_Iterate":
        fields: list[Any] = [None if a is None else a.take(which, axis=-1) for a in self]
        return _Iterate(*fields)


def _gauss_newton_fit(
    model: SignalModel, matrix: np.ndarray, now: _Iterate, least_weight: np.ndarray
) -> LinearFit:
    """The floor on the weights damps the step, but leaves the gradient exact."""
    weights = np.maximum(now.predicted * now.predicted, least_weight)
    response = (now.signal - now.predicted) * now.predicted / weights
    jacobian, count = model.linearise(matrix, now.coefficients), model.constrained_count
    linear = weighted_fit(
        jacobian, response, weights, now.sample_weights, constrained_columns=count
    )
    linear.coefficients[:] += now.coefficients
    return linear


def _line_search(
    log_signal: LogSignal, now: _Iterate, trial: _Iterate, moving: np.ndarray
) -> _Iterate:
    """Halve each `moving` voxel's step until its misfit falls. Where none does, it stays put."""
    step = trial.coefficients - now.coefficients
    for _ in range(MOST_HALVINGS):
        if not (worse := np.flatnonzero(moving & ~(trial.misfit < now.misfit))).size:
            break
        step[:, worse] /= 2
        shorter = now.part(worse).moved_to(log_signal, now.coefficients[:, worse] + step[:, worse])
        trial.predicted[:, worse], trial.misfit[worse] = shorter.predicted, shorter.misfit
    step = np.where(trial.misfit < now.misfit, step, 0)
    return trial._replace(coefficients=now.coefficients + step)


def _record_step(estimate: Estimate, reached: _Iterate, target: Estimate) -> None:
    estimate.coefficients[:, reached.voxels] = reached.coefficients
    estimate.iterations[reached.voxels] += target.iterations
    solved = np.flatnonzero(target.succeeded)
    voxels = reached.voxels[solved]
    estimate.unconstrained[:, voxels] = target.unconstrained[:, solved]
    estimate.gap[voxels], estimate.status[voxels] = target.gap[solved], target.status[solved]
    if estimate.capped is not None and target.capped is not None:
        estimate.capped[voxels] = target.capped[solved]


def refine(
    matrix: np.ndarray,
    observations: Observations,
    start: Estimate,
    floor: np.ndarray,
    settings: EstimatorSettings,
    model: SignalModel | None = None,
    distortion: np.ndarray | None = None,
) -> None:
    """Improve `start`, a constrained fit of the design `matrix` (volumes, columns), in place.

    `floor` and `distortion` are as for `constrain`. No step raises a voxel's residual, and every
    point of the line search meets a convex constraint. A voxel that does not settle is flagged.
    """
    least_weight = np.maximum(observations.least_weight * np.ones(len(observations.unit)), DAMPING)
    # Among zeros the optimum can lie at infinity; changes far below the resolution end the chase.
    negligible = 1e-3 * np.where(least_weight > DAMPING, least_weight, 1e-19)
    model = model or SignalModel(settings)
    log_signal = partial(model.log_signal, matrix)
    now = _first_iterate(log_signal, observations, start)
    for _ in range(MOST_STEPS):
        if not now.voxels.size:
            break
        linear = _gauss_newton_fit(model, matrix, now, least_weight[now.voxels])
        target = constrain_some(model, linear, floor, distortion, now.voxels)
        full_step = now.moved_to(log_signal, target.coefficients)
        change = _misfit(full_step.predicted, now.predicted, now.sample_weights)
        moving = change > SETTLED * now.misfit + negligible[now.voxels]
        reached = _line_search(log_signal, now, full_step, moving)
        _record_step(start, reached, target)
        now = reached.part(np.flatnonzero(moving & (reached.misfit < now.misfit)))
    start.status[now.voxels] |= np.uint8(Status.UNSETTLED)
    if start.capped is not None:  # a cap is not convex, so a shortened step may have crossed it
        now = _first_iterate(log_signal, observations, start)
        linear = _gauss_newton_fit(model, matrix, now, least_weight[now.voxels])
        linear.coefficients[:] = now.coefficients
        held = constrain_some(model, linear, floor, distortion, now.voxels)
        assert held.capped is not None
        crossed = np.flatnonzero(held.capped)
        start.coefficients[:, now.voxels[crossed]] = held.coefficients[:, crossed]
        start.capped[now.voxels[crossed]] = True


def _first_iterate(log_signal: LogSignal, observations: Observations, start: Estimate) -> _Iterate:
    voxels = np.flatnonzero(start.succeeded)
    signal = observations.signal.take(voxels, axis=1)
    signal[signal < -BEYOND_NOISE * signal.max(axis=0)] = 0
    weights = select_voxels(observations.sample_weights, voxels)
    coefficients = start.coefficients.take(voxels, axis=1)
    predicted = np.exp(log_signal(coefficients))
    misfit = _misfit(signal, predicted, weights)
    return _Iterate(voxels, signal, weights, coefficients, predicted, misfit)
