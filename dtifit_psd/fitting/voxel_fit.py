"""The one fitting path: estimate, constrain and finish."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.chunk import Chunk
from dtifit_psd.fitting.constraint import Estimate
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.diffusivities import VOXEL_MD
from dtifit_psd.fitting.estimators import Unconstrained, fit_unconstrained
from dtifit_psd.fitting.least_squares import select_voxels, weighted_fit
from dtifit_psd.fitting.samples import Observations, Stored, observe
from dtifit_psd.fitting.signal_model import constrain_some
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.tensors import LOG_S0_COLUMN, TENSOR_COLUMNS

if TYPE_CHECKING:
    from dtifit_psd.fitting.robust.mixture import Rates

LARGEST_STORED = float(np.finfo(np.float32).max)
LARGEST_S0 = 2.0  # chosen; times the largest sample of a voxel that has references


@dataclass(frozen=True)
class VoxelFit:
    """The finished fit of a chunk. `tensor` and `s0` are zero where `fitted` is False."""

    chunk: Chunk
    estimate: Estimate
    unit: np.ndarray  # (voxels,): the intensity that the coefficients count as 1
    s0: np.ndarray
    status: np.ndarray

    @property
    def design(self) -> Design:
        return self.chunk.design

    @cached_property
    def fitted(self) -> np.ndarray:
        return Status.FITTED.is_set(self.status)

    @cached_property
    def tensor(self) -> np.ndarray:
        """(6, voxels), in mm²/s and the bvec frame."""
        tensor = self.chunk.undistorted(self.estimate.coefficients[TENSOR_COLUMNS])
        if self.design.settings.constrained:
            tensors.survive_rounding(tensor, self.design.settings.min_eigenvalue)
        tensor[:, np.flatnonzero(~self.fitted)] = 0
        return tensor

    @cached_property
    def observations(self) -> Observations:
        """In `unit`. A measured S0 stays as it was fitted, perhaps without a rejected reference."""
        observations = self.chunk.observations
        if self.design.fits_s0:
            return observations
        return observations.relative_to(self.unit / observations.unit)

    @cached_property
    def outliers(self) -> np.ndarray:
        """(volumes, voxels): the samples that the robust method rejected, if it was used."""
        if (probability := self.estimate.outlier_probability) is None:
            return np.zeros(self.chunk.as_stored.values.shape, bool)
        from dtifit_psd.fitting.robust.weights import is_outlier

        return is_outlier(probability) & self.fitted

    @cached_property
    def implausible(self) -> np.ndarray:
        """The fitted voxels whose samples fit no tissue, whatever the constraint made of them."""
        free = self.estimate.unconstrained
        md = tensors.trace(free) / 3
        # Noise takes a dense tract's least eigenvalue just below zero, but not to minus its MD.
        plausible = (md > VOXEL_MD[0]) & (md < VOXEL_MD[1]) & tensors.is_definite(free, -md)
        plausible[self.chunk.screened.unresolved] = False
        if self.estimate.capped is not None:
            plausible &= ~self.estimate.capped
        return self.fitted & (
            ~plausible | self.design.model.is_implausible(self.estimate.coefficients)
        )

    def parameters(self) -> dict[str, np.ndarray]:
        """Rows over the voxels. With any outlier probabilities, they are all `restore` needs."""
        estimate = self.estimate
        rows = {"coefficients": estimate.coefficients, "unconstrained": estimate.unconstrained}
        rows |= {"iterations": estimate.iterations, "gap": estimate.gap}
        rows |= {"unit": self.unit, "s0": self.s0, "status": self.status}
        if estimate.capped is not None:
            rows["capped"] = estimate.capped
        return {name: np.atleast_2d(values) for name, values in rows.items()}

    @classmethod
    def restore(cls, chunk: Chunk, rows: Mapping[str, np.ndarray]) -> "VoxelFit":
        single = ("iterations", "gap", "unit", "s0", "status")
        iterations, gap, unit, s0, status = (rows[name][0] for name in single)
        fields = rows["coefficients"], rows["unconstrained"], iterations, gap, status
        capped = rows["capped"][0] if "capped" in rows else None
        estimate = Estimate(*fields, rows.get("outlier_probability"), capped)
        return cls(chunk, estimate, unit, s0, status)


def finish(chunk: Chunk, samples: Unconstrained | Observations, estimate: Estimate) -> VoxelFit:
    """Give each voxel its S0 and its status, and clear the results of those that failed."""
    s0 = samples.unit
    if chunk.design.fits_s0:
        s0 = s0 * np.exp(estimate.coefficients[LOG_S0_COLUMN])
    s0 = np.maximum(s0, samples.least_s0)
    estimate.status |= Status.SAMPLES_REPLACED.where(samples.altered)
    status = estimate.status | np.uint8(Status.FITTED)
    failed = np.flatnonzero(~(estimate.succeeded & (s0 < LARGEST_STORED) & chunk.has_valid_field))
    s0[failed] = estimate.iterations[failed] = estimate.gap[failed] = 0
    status[failed] = Status.FAILED
    return VoxelFit(chunk, estimate, samples.unit, s0, status)


def _estimate(chunk: Chunk) -> tuple[Chunk, Unconstrained | Observations, Estimate]:
    """With the chunk as it has come to be known, and what gives its samples' unit."""
    design, model = chunk.design, chunk.design.model
    if not model.spec.is_log_linear:
        return chunk, chunk.observations, model.fit(chunk.matrix, chunk.observations, chunk.floor)
    chunk, unconstrained = fit_unconstrained(chunk)
    estimate = model.constrain(unconstrained.linear, chunk.floor, chunk.distortion)
    if estimate.capped is not None and design.fits_s0:
        _hold_s0(chunk, estimate, estimate.capped)
    if design.settings.method == "nlls":
        from dtifit_psd.fitting.nonlinear import refine

        problem = chunk.matrix, chunk.observations, estimate, chunk.floor
        refine(*problem, design.settings, model, chunk.distortion)
    return chunk, unconstrained, estimate


def _hold_s0(chunk: Chunk, estimate: Estimate, capped: np.ndarray) -> None:
    """References near zero have no weight, and a constraint can then take S0 anywhere. Fit such
    voxels again as if their references equalled their largest sample, and count them as capped."""
    design = chunk.design
    voxels = np.flatnonzero(estimate.coefficients[LOG_S0_COLUMN] > np.log(LARGEST_S0))
    if not voxels.size:
        return
    given = chunk.stored.take(voxels), select_voxels(chunk.sample_weights, voxels)
    seen, count = observe(design, chunk.matrix, *given), design.model.constrained_count
    seen.log_signal[design.reference], seen.measured_weights[design.reference] = 0, 1
    samples = seen.log_signal, seen.measured_weights, seen.sample_weights
    linear = weighted_fit(chunk.matrix, *samples, constrained_columns=count)
    held = constrain_some(design.model, linear, chunk.floor, chunk.distortion, voxels)
    weights = np.ones_like(seen.signal) if seen.sample_weights is None else seen.sample_weights
    sound = held.succeeded & weights[design.reference].any(axis=0)
    voxels = voxels[sound]
    estimate.coefficients[:, voxels], capped[voxels] = held.coefficients[:, sound], True
    certified = ~Status.UNCERTIFIED.is_set(held.status[sound])
    estimate.note_solved(voxels, held.iterations[sound], held.gap[sound], certified)


@np.errstate(all="ignore")  # a bad voxel shows as NaN, and ends as a status
def fit_voxels(
    design: Design,
    stored: Stored,
    weights: np.ndarray | None = None,
    grad_dev: np.ndarray | None = None,
    rates: "Rates | None" = None,
) -> VoxelFit:
    """Fit the `Chunk` of these arguments. No voxel's samples make it raise."""
    chunk, samples, estimate = _estimate(Chunk(design, stored, weights, grad_dev, rates))
    if chunk.robust:
        estimate.outlier_probability = chunk.robust.outlier_probability
        estimate.status |= Status.ROBUST_FALLBACK.where(chunk.robust.fell_back)
    fit = finish(chunk, samples, estimate)
    if chunk.robust:
        fit.status[:] |= Status.OUTLIERS.where(fit.outliers.any(axis=0))
    return fit
