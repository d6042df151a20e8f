"""Least squares on the signal, for a positive tissue tensor and a fraction of water from 0 to 1.

Each Gauss-Newton step is a convex problem, which is solved exactly: the tensor is projected on the
cone, and if f then breaks a bound it is held there and the step is solved again. The problem as a
whole is not convex, so the answer is a local optimum, with no certificate.
"""

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.constraint import Estimate, constrain
from dtifit_psd.fitting.diffusivities import FREE_WATER
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.samples import Observations
from dtifit_psd.fitting.settings import EstimatorSettings
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.tensors import TENSOR_COLUMNS
from dtifit_psd.models.freewater.compartments import (
    FRACTION,
    UNKNOWNS,
    Decays,
    linearise_compartments,
)
from dtifit_psd.solver.symmetric import select

# Cited from DIPY's `mdreg`. Above this plain MD, a "tissue" as fast as water would fit as well as
# water does. So there the tensor is held at that of usual tissue, and only f and S0 are fitted.
FLUID_MD, USUAL_TISSUE_MD = 2.7e-3, 0.7e-3
# The rest are chosen. The start's f rises faster than MD does, since a log fit sees little water.
START_POWER, WETTEST_START = 0.7, 0.9
# The damping is per volume, with the voxel's largest sample as 1. A step that succeeds eases it.
FIRST_DAMPING, EASING, STIFFENING, LEAST_AFTER_FAILURE = 1e-4, 0.2, 20.0, 1e-6
LEAST_DAMPING, HELD = 1e-10, 1e12
MOST_STEPS, SETTLED, ROUNDING = 100, 1e-7, 1e-20  # a share of the misfit, and a least one
LEAST_TISSUE = 0.3  # of the share that the start gives it, where noise has left less


class Descent:
    """For a chunk's `observations`, whose tensors must stay above `floor`."""

    def __init__(
        self,
        decays: Decays,
        observations: Observations,
        floor: np.ndarray,
        settings: EstimatorSettings,
    ) -> None:
        self.decays, self.observations = decays, observations
        self.floor, self.settings = floor, settings
        self.signal = np.maximum(observations.signal, -1)  # far below zero marks missing data
        largest_b = np.linalg.norm(decays.columns, axis=1).max()
        self.units = len(self.signal) * np.array([1, 1, *[largest_b**2] * 6])[:, None]

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """The water that would raise usual tissue to the plain fit's MD; and where it is all."""
        observations, columns = self.observations, self.decays.columns
        matrix = np.column_stack([np.ones(len(columns)), columns])
        weights = observations.measured_weights, observations.sample_weights
        plain = weighted_fit(matrix, observations.log_signal, *weights).coefficients
        md = tensors.trace(plain[TENSOR_COLUMNS]) / 3
        fraction = ((md - USUAL_TISSUE_MD) / (FREE_WATER - USUAL_TISSUE_MD)).clip(0, 1)
        fraction = np.minimum(fraction**START_POWER, WETTEST_START)
        rest = self.signal - np.exp(plain[0]) * fraction * self.decays.fluid
        rest = np.maximum(rest, LEAST_TISSUE * (1 - fraction) * np.abs(self.signal) + 1e-9)
        linear = weighted_fit(matrix, np.log(rest), rest * rest + 1e-9, weights[1])
        tissue = constrain(linear, self.floor, self.settings).coefficients
        is_fluid = md > FLUID_MD
        usual = USUAL_TISSUE_MD * tensors.IDENTITY + self.floor
        return np.vstack([plain[0], fraction, np.where(is_fluid, usual, tissue[1:])]), is_fluid

    def _step(
        self, voxels: np.ndarray, at: np.ndarray, anchor: np.ndarray, stiffness: np.ndarray
    ) -> tuple[np.ndarray, Estimate]:
        given = self.decays, self.signal, self.observations.sample_weights, voxels
        misfit, linear = linearise_compartments(*given, at, anchor, stiffness)
        return misfit, constrain(linear, select(self.floor.T, voxels).T, self.settings)

    def _bounded_step(
        self, voxels: np.ndarray, at: np.ndarray, stiffness: np.ndarray
    ) -> tuple[np.ndarray, Estimate]:
        """The misfit `at`, and where a step from there leads."""
        misfit, target = self._step(voxels, at, at, stiffness)
        fraction = target.coefficients[FRACTION]
        if (beyond := np.flatnonzero((fraction < 0) | (fraction > 1))).size:
            at, stiffness = at.take(beyond, axis=1), stiffness.take(beyond, axis=1)
            anchor = at.copy()
            anchor[FRACTION], stiffness[FRACTION] = fraction[beyond].clip(0, 1), HELD
            held = self._step(voxels[beyond], at, anchor, stiffness)[1]
            held.coefficients[FRACTION] = anchor[FRACTION]
            target.put(beyond, held)
        return misfit, target

    def run(self) -> Estimate:
        start, is_fluid = self._start()
        start[:, ~self.observations.usable] = np.nan
        best = Estimate.unsolved(start)
        voxels = np.flatnonzero(np.isfinite(start).all(axis=0))
        least, damping = np.full(start.shape[1], np.inf), np.full(start.shape[1], FIRST_DAMPING)
        is_held = np.outer(np.arange(UNKNOWNS) > FRACTION, is_fluid)
        trial, is_retry = best.part(voxels), np.zeros(len(voxels), bool)
        for _ in range(MOST_STEPS):
            if not voxels.size:
                break
            stiffness = self.units * np.where(is_held[:, voxels], HELD, damping[voxels])
            misfit, target = self._bounded_step(voxels, trial.coefficients, stiffness)
            target.iterations += trial.iterations
            gain = least[voxels] - misfit
            is_better, is_worse = gain > 0, ~(gain > 0) & ~is_retry
            better, worse = voxels[is_better], voxels[is_worse]
            best.put(better, trial.part(np.flatnonzero(is_better)))
            least[better] = misfit[is_better]
            damping[better] = np.maximum(EASING * damping[better], LEAST_DAMPING)
            # After a step that failed, the next is taken from the best point again, more damped.
            damping[worse] = np.maximum(STIFFENING * damping[worse], LEAST_AFTER_FAILURE)
            target.put(np.flatnonzero(is_worse), best.part(worse))
            is_settled = ~is_retry & (np.abs(gain) <= SETTLED * misfit + ROUNDING)
            going = np.flatnonzero(~is_settled & target.succeeded)
            voxels, trial, is_retry = voxels[going], target.part(going), is_worse[going]
        best.status[voxels] |= np.uint8(Status.UNSETTLED)
        return best
