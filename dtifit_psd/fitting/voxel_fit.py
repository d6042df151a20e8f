"""The one fitting path: screen the samples, weigh them, fit, constrain, and form the tensors."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.constraint import Estimate, constrain_model
from dtifit_psd.fitting.design import LOG_S0_COLUMN, TENSOR_COLUMNS, Design
from dtifit_psd.fitting.least_squares import LinearFit, select_voxels, weighted_fit
from dtifit_psd.fitting.samples import Observations, Stored, observe, observe_and_fit
from dtifit_psd.fitting.screening import Screen
from dtifit_psd.fitting.status import Status
from dtifit_psd.models.fsl.conventions import conventions_for

if TYPE_CHECKING:
    from dtifit_psd.fitting.outliers import Rates
    from dtifit_psd.fitting.robust import RobustWeights

REWEIGHTINGS = {"ols": 0, "wls": 0, "iwls": 2, "robust": 2, "nlls": 2}
LARGEST_STORED = float(np.finfo(np.float32).max)
PLAUSIBLE_MD = (2e-5, 6e-3)  # mm²/s; from well below fixed tissue to twice free water
LEAST_DETERMINANT = 1e-3  # of a gradient field's distortion, which is near 1 where it is valid


class Unconstrained(NamedTuple):
    """The weighted fit of a chunk, before the constraint."""

    linear: LinearFit
    unit: np.ndarray  # (voxels,): the intensity that the fit counts as 1
    altered: np.ndarray  # (voxels,): a sample was dropped or replaced
    least_s0: np.ndarray | float = 0.0


class VoxelFit:
    """The fit of a chunk of voxels. No voxel's samples make it raise; they give it a status.

    `weights` are the user's, (volumes, voxels). `grad_dev` is (9, voxels), and the robust method
    needs `rates`. The results are `tensor` (6, voxels), in mm²/s and the bvec frame, and `s0`,
    `fitted` and `status`, each (voxels,). `tensor` and `s0` are zero where `fitted` is False.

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
        rates: "Rates | None" = None,
    ) -> None:
        self.design, self.as_stored, self.weights = design, stored, weights
        self.conventions = conventions_for(design.settings)
        self.distortion, has_valid_field = _distortion(grad_dev)
        self.matrix = design.matrix_for(self.distortion)

        # A fit of the samples as they are stored shows which few voxels need screening.
        unscreened = self._fit_in_one_pass(stored, None) if rates is None else None
        flawed = unscreened and np.flatnonzero(unscreened.altered | np.isnan(unscreened.unit))
        screen = Screen(design.table, self.conventions.mends_samples)
        self.screened = screen(stored, weights, flawed)
        self.robust = self._weigh_outliers(rates)
        self.unconstrained = self._fit_unconstrained(unscreened)
        self.estimate = self._constrain(self.unconstrained.linear)
        self.s0, self.tensor = self._s0(), self._tensor()
        self.fitted = self.estimate.succeeded & (self.s0 < LARGEST_STORED) & has_valid_field
        self._flag_samples()
        self.status = self._clear_failures()

    @property
    def stored(self) -> Stored:
        """The samples that are fitted: `as_stored`, with NaN for fill and wrap-around undone."""
        return self.screened.stored

    @property
    def sample_weights(self) -> np.ndarray | None:
        """The user's weights, lowered for outliers. None stands for all ones."""
        return self.robust.sample_weights if self.robust else self.weights

    @cached_property
    def observations(self) -> Observations:
        return observe(self.design, self.matrix, self.stored, self.sample_weights)

    @cached_property
    def outliers(self) -> np.ndarray:
        """(volumes, voxels): the samples that the robust method rejected, if it was used."""
        return self.robust.outliers if self.robust else np.zeros(self.stored.values.shape, bool)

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
        """A copy of fitted tensor coefficients (6, voxels), as tensors in the bvec frame."""
        if self.distortion is None:
            return x.copy()
        return tensors.congruence(x, np.linalg.inv(self.distortion).mT)

    def _weigh_outliers(self, rates: "Rates | None") -> "RobustWeights | None":
        if rates is None:
            return None
        from dtifit_psd.fitting.robust import weigh_samples

        return weigh_samples(self.design, self.stored, self.weights, rates)

    def _fit_unconstrained(self, unscreened: Unconstrained | None) -> Unconstrained:
        """`unscreened` serves for the voxels that screening left as they were."""
        fit = unscreened
        if fit is None or self.screened.wrapped:
            fit = self._fit_in_one_pass(self.stored, self.sample_weights)
        if fit is None:
            return self._fit_observations(self.observations)
        lacks_samples = np.isnan(fit.unit)
        lacks_samples[self.screened.fill_voxels] = True
        if (incomplete := np.flatnonzero(lacks_samples)).size:
            self._refit(fit, incomplete)
        return fit

    def _fit_observations(self, observations: Observations) -> Unconstrained:
        method = self.design.settings.method
        linear = weighted_fit(
            self.matrix,
            observations.log_signal,
            None if method == "ols" else observations.measured_weights,
            observations.sample_weights,
            REWEIGHTINGS[method],
            observations.least_weight,
            constrained_columns=self.design.constrained_count,
        )
        linear.coefficients[:, ~observations.usable] = np.nan
        return Unconstrained(linear, observations.unit, observations.altered, observations.least_s0)

    def _fit_in_one_pass(
        self, stored: Stored, sample_weights: np.ndarray | None
    ) -> Unconstrained | None:
        """The kernel's fit for the usual settings, or None. Its unit is NaN where a sample is."""
        if self.weights is not None or not fits_in_one_pass(self.design):
            return None
        method = self.design.settings.method
        fields = observe_and_fit(
            self.matrix,
            stored,
            weighted=method != "ols",
            reweightings=REWEIGHTINGS[method],
            constrained_columns=self.design.constrained_count,
            sample_weights=sample_weights,
        )
        return fields and Unconstrained(*fields)

    def _refit(self, fit: Unconstrained, voxels: np.ndarray) -> None:
        stored, weights = self.stored.take(voxels), select_voxels(self.sample_weights, voxels)
        refitted = self._fit_observations(observe(self.design, self.matrix, stored, weights))
        fit.linear.coefficients[:, voxels] = refitted.linear.coefficients
        fit.linear.operators[voxels] = refitted.linear.operators
        fit.linear.coupling[voxels] = refitted.linear.coupling
        fit.unit[voxels], fit.altered[voxels] = refitted.unit, True

    def _constrain(self, linear: LinearFit) -> Estimate:
        """The constrained optimum: of the log signal's fit, or with `nlls` of the signal's own."""
        settings = self.design.settings
        estimate = constrain_model(linear, self.floor, self.design)
        if settings.method == "nlls":
            from dtifit_psd.fitting.nonlinear import refine

            refine(self.matrix, self.observations, estimate, self.floor, settings)
        return estimate

    def _s0(self) -> np.ndarray:
        s0 = self.unconstrained.unit
        if self.design.fits_s0:
            s0 = s0 * np.exp(self.estimate.coefficients[LOG_S0_COLUMN])
        return np.maximum(s0, self.unconstrained.least_s0)

    def _tensor(self) -> np.ndarray:
        tensor = self.undistorted(self.estimate.coefficients[TENSOR_COLUMNS])
        if self.design.settings.constrained:
            tensors.survive_rounding(tensor, self.design.settings.min_eigenvalue)
        return tensor

    def _flag_samples(self) -> None:
        estimate, robust = self.estimate, self.robust
        estimate.status |= Status.SAMPLES_REPLACED.where(self.unconstrained.altered)
        if robust:
            estimate.outlier_probability = robust.outlier_probability
            estimate.status |= Status.OUTLIERS.where(self.outliers.any(axis=0))
            estimate.status |= Status.ROBUST_FALLBACK.where(robust.fell_back)

    def _clear_failures(self) -> np.ndarray:
        """Zero the results of the voxels that failed, and return every voxel's status."""
        failed = np.flatnonzero(~self.fitted)
        for array in (self.tensor, self.s0, self.estimate.iterations, self.estimate.gap):
            array[..., failed] = 0
        status = self.estimate.status | np.uint8(Status.FITTED)
        status[failed] = Status.FAILED
        return status


def fits_in_one_pass(design: Design) -> bool:
    """Whether its settings let the kernel go straight from stored samples to the fit."""
    return design.fits_s0 and not conventions_for(design.settings).floors_signal


def _distortion(grad_dev: np.ndarray | None) -> tuple[np.ndarray | None, np.ndarray | bool]:
    """I + L for each voxel, from L's nine values by column, and whether that is a valid field."""
    if grad_dev is None:
        return None, True
    matrices = np.eye(3) + grad_dev.reshape(3, 3, -1).T
    valid = np.linalg.det(np.nan_to_num(matrices)) > LEAST_DETERMINANT
    valid &= np.isfinite(grad_dev).all(axis=0)
    return np.where(valid[:, None, None], matrices, np.eye(3)), valid
