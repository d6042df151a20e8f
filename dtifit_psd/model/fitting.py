"""The one fitting path: samples → weights → normal equations → constraint → tensors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtifit_psd.model import tensors
from dtifit_psd.model.constraint import Estimate, constrain_model
from dtifit_psd.model.design import LOG_S0_COLUMN, TENSOR_COLUMNS, Design
from dtifit_psd.model.least_squares import LinearFit, weighted_fit
from dtifit_psd.model.nonlinear import refine
from dtifit_psd.model.robust import Rates, is_outlier, weigh_samples
from dtifit_psd.model.samples import Observations, Stored, observe, observe_and_fit
from dtifit_psd.model.screening import Screen
from dtifit_psd.model.status import Status

REWEIGHTINGS = {"ols": 0, "wls": 0, "iwls": 2, "robust": 2, "nlls": 2}
LARGEST_STORED = float(np.finfo(np.float32).max)
PLAUSIBLE_MD = (2e-5, 6e-3)  # mm²/s; from well below fixed tissue to twice free water


class Unconstrained(NamedTuple):
    """The weighted fit of a chunk, before the constraint."""

    linear: LinearFit
    unit: np.ndarray  # (voxels,): the intensity that the fit counts as 1
    altered: np.ndarray  # (voxels,): a sample was dropped or replaced


class VoxelFit:
    """The fit of a chunk of voxels. `tensor` and `s0` are zero where `fitted` is False.

    `weights` is (volumes, voxels), `grad_dev` is (9, voxels), and the robust method needs `rates`.

    Gradients Ag see the tensor X as undistorted ones see AᵀXA. So a field of gradient deviations
    needs no design for each voxel: AᵀXA is fitted, above the floor εAᵀA.
    """

    @np.errstate(all="ignore")  # a bad voxel shows as NaN, and ends as a status
    def __init__(
        self,
        design: Design,
        stored: Stored,
        weights: np.ndarray | None = None,
        grad_dev: np.ndarray | None = None,
        rates: Rates | None = None,
    ) -> None:
        self.design, self.as_stored, self.weights = design, stored, weights
        self.screened = Screen(design.table, mend=not design.settings.fsl_rules)(stored, weights)
        self.stored = self.screened.stored
        self.distortion: np.ndarray | None
        self.distortion, valid_field = (None, True) if grad_dev is None else _distortion(grad_dev)
        self.matrix = design.matrix_for(self.distortion)

        self.robust = weigh_samples(design, self.stored, weights, rates) if rates else None
        # The weights of the fit: the user's, lowered for outliers. None stands for all ones.
        self.prior = self.robust.prior if self.robust else weights
        self.unconstrained = self._fit_unconstrained()
        self.estimate = self._constrain(self.unconstrained.linear)
        self._flag_samples()
        self._finish(valid_field)

    @cached_property
    def observations(self) -> Observations:
        return observe(self.design, self.matrix, self.stored, self.prior)

    @cached_property
    def floor(self) -> np.ndarray:
        """The least tensor allowed, in the fitted coordinates: (6, 1), or (6, voxels)."""
        floor = self.design.settings.min_eigenvalue * tensors.IDENTITY
        if self.distortion is None:
            return floor
        return tensors.congruence(floor, self.distortion.mT)

    @cached_property
    def implausible(self) -> np.ndarray:
        """The fitted voxels whose samples fit no tissue, whatever the constraint made of them."""
        free = self.estimate.unconstrained
        md = tensors.trace(free) / 3
        # Noise takes a dense tract's least eigenvalue just below zero, but not to minus its MD.
        plausible = (md > PLAUSIBLE_MD[0]) & (md < PLAUSIBLE_MD[1]) & tensors.is_definite(free, -md)
        plausible[self.screened.unresolved] = False
        return self.fitted & ~plausible

    def undistorted(self, x: np.ndarray) -> np.ndarray:
        """A copy of fitted tensor coefficients, as tensors in the bvec frame."""
        if self.distortion is None:
            return x.copy()
        return tensors.congruence(x, np.linalg.inv(self.distortion).mT)

    def _fit_unconstrained(self) -> Unconstrained:
        settings = self.design.settings
        plain = self.weights is None and not settings.fsl_rules and settings.s0 == "fit"
        if plain and (fused := self._fit_in_kernel()):
            return fused
        observations = self.observations
        linear = self._fit_observations(observations)
        return Unconstrained(linear, observations.unit, observations.altered)

    def _fit_observations(self, observations: Observations) -> LinearFit:
        method = self.design.settings.method
        linear = weighted_fit(
            self.matrix,
            observations.log_signal,
            None if method == "ols" else observations.measured_weights,
            observations.prior,
            REWEIGHTINGS[method],
            observations.least_weight,
            constrained_columns=self.design.constrained_count,
        )
        linear.coefficients[:, ~observations.usable] = np.nan
        return linear

    def _fit_in_kernel(self) -> Unconstrained | None:
        """The quick way from stored samples, then the general way for voxels that lack some."""
        method = self.design.settings.method
        weighted, constrained = method != "ols", self.design.constrained_count
        fused = observe_and_fit(
            self.matrix, self.stored, weighted, REWEIGHTINGS[method], constrained, self.prior
        )
        if fused is None:
            return None
        linear, unit, altered = fused
        if (incomplete := np.flatnonzero(np.isnan(unit))).size:
            prior = None if self.prior is None else self.prior[:, incomplete]
            observations = observe(self.design, self.matrix, self.stored.take(incomplete), prior)
            refitted = self._fit_observations(observations)
            linear.coefficients[:, incomplete] = refitted.coefficients
            linear.operators[incomplete] = refitted.operators
            linear.coupling[incomplete] = refitted.coupling
            unit[incomplete], altered[incomplete] = observations.unit, True
        return Unconstrained(linear, unit, altered)

    def _constrain(self, linear: LinearFit) -> Estimate:
        settings = self.design.settings
        estimate = constrain_model(linear, self.floor, self.design)
        if settings.method == "nlls":
            refine(self.matrix, self.observations, estimate, self.floor, settings)
        return estimate

    def _flag_samples(self) -> None:
        estimate, robust = self.estimate, self.robust
        estimate.status |= Status.SAMPLES_REPLACED.where(self.unconstrained.altered)
        if robust:
            estimate.doubt = robust.doubt
            estimate.status |= Status.OUTLIERS.where(is_outlier(robust.doubt).any(axis=0))
            estimate.status |= Status.ROBUST_FALLBACK.where(robust.fell_back)

    def _finish(self, valid_field: np.ndarray | bool) -> None:
        """Set `s0`, `tensor`, `fitted` and `status` from the estimate."""
        settings, unit = self.design.settings, self.unconstrained.unit
        coefficients = self.estimate.coefficients
        self.s0 = (
            unit * np.exp(coefficients[LOG_S0_COLUMN]) if settings.s0 == "fit" else unit.copy()
        )
        if settings.fsl_rules:
            self.s0 = np.maximum(self.s0, self.observations.signal.mean(axis=0))
        self.fitted = np.isfinite(coefficients[-1]) & (self.s0 < LARGEST_STORED) & valid_field
        self.tensor = self.undistorted(coefficients[TENSOR_COLUMNS])
        if settings.constrained:
            tensors.survive_rounding(self.tensor, settings.min_eigenvalue)
        failed = np.flatnonzero(~self.fitted)
        for array in (self.tensor, self.s0, self.estimate.iterations, self.estimate.gap):
            array[..., failed] = 0
        self.status = self.estimate.status | np.uint8(Status.FITTED)
        self.status[failed] = Status.FAILED


def _distortion(grad_dev: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """I + L for each voxel, from L's nine values by column, and whether that is a valid field."""
    matrices = np.eye(3) + grad_dev.reshape(3, 3, -1).T
    valid = np.linalg.det(np.nan_to_num(matrices)) > 1e-3
    valid &= np.isfinite(grad_dev).all(axis=0)
    return np.where(valid[:, None, None], matrices, np.eye(3)), valid
