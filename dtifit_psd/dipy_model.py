"""A stand-in for DIPY's `TensorModel`, so that code written for DIPY runs unchanged."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dti import TensorFit, TensorModel, eig_from_lo_tri, lower_triangular
from numpy.typing import ArrayLike

from dtifit_psd import api
from dtifit_psd.errors import InputError, InputWarning, NothingFitted
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.status import Status
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.solver.settings import require_choice

DIPY_METHODS = (
    dict.fromkeys(("LS", "LLS", "OLS", "OLLS"), "ols")
    | dict.fromkeys(("WLS", "WLLS"), "iwls")
    | dict.fromkeys(("NLS", "NLLS"), "nlls")
    | dict.fromkeys(("RT", "RESTORE", "RWLS", "RNLLS", "IRLS"), "robust")
)
# These steer DIPY's own algorithms, and have no bearing on ours.
TUNING = ("step", "jac", "num_iter", "fit_type", "init_params", "weights_method")
DIPY_OPTIONS = (*TUNING, "min_signal", "fail_is_nan", "return_leverages", "return_lower_triangular")
PER_VOXEL_OPTIONS = {"weights", "grad_dev", "denoise"}
PARAMETERS = 12  # of a TensorFit: three eigenvalues, and their eigenvectors
ROUNDING = 1e-13  # of a tensor's largest element
DIAGNOSTICS = {"status": np.uint8, "iterations": np.int16, "gap": np.float64}


class WeightsShapeError(InputError, AssertionError):
    """DIPY asserts the weights' shape, so code written for it may catch either."""


class PositiveTensorModel(TensorModel):
    """Fits positive definite tensors, and returns DIPY's own `TensorFit`.

    `options` are those of DIPY's fit methods and of `dtifit_psd.fit`. A `fit_method` name stands
    for our nearest `method`, and gives `sigma` and `weights` the meaning that they have there. A
    `fit_method` that is a function runs as it does in DIPY, without the constraint.

    After a fit, `extra` holds its `status`, `iterations` and `gap`; `robust`, which is true for the
    samples that a robust method kept; and `leverages`, with `return_leverages=True`.
    """

    def __init__(
        self,
        gtab: GradientTable,
        *,
        fit_method: str | Callable[..., Any] | None = None,
        return_S0_hat: bool = True,
        **options: Any,
    ) -> None:
        self.runs_in_dipy = callable(fit_method)
        if callable(fit_method):
            super().__init__(gtab, fit_method=fit_method, return_S0_hat=return_S0_hat, **options)
            return
        for_dipy = {name: options.pop(name) for name in DIPY_OPTIONS if name in options}
        if fit_method is not None:
            require_choice("fit_method", fit_method.upper(), DIPY_METHODS)
            method = DIPY_METHODS[fit_method.upper()]
            if method == "robust":
                options.pop("sigma", None)  # the noise, which each voxel estimates for itself
            if method == "iwls" and options.get("weights") is not None:
                method = "ols"  # DIPY's weights replace the signal's, where ours multiply them
            options.setdefault("method", method)
        _warn_of_own_weights(for_dipy.get("weights_method"))
        # DIPY checks its own options, and warns of those that its method ignores.
        checked_as = "NLLS" if options.get("method") == "nlls" else "WLS"
        super().__init__(gtab, fit_method=checked_as, return_S0_hat=return_S0_hat, **for_dipy)
        self.options = options

    def fit(self, data: ArrayLike, mask: ArrayLike | None = None) -> TensorFit:
        """Voxels outside the mask or without signal are zero, even if that is all of them."""
        if self.runs_in_dipy:
            return super().fit(data, mask=mask)
        signal = np.asarray(data)
        if self.min_signal is not None:
            signal = np.maximum(signal, self.min_signal)
        options = dict(self.options)
        if options.get("weights") is not None:
            options["weights"] = _spread_weights(options["weights"], signal.shape, mask)
        try:
            result = api.fit(signal, self.gtab, mask=mask, **options)
        except NothingFitted:
            # Tracking fits voxel by voxel, and scripts slice by slice: an empty one is no error.
            return self._empty_fit(signal.shape)

        self.extra = {name: getattr(result, name) for name in DIAGNOSTICS}
        fitted = np.asarray(Status.FITTED.is_set(result.status))
        counted = np.zeros(signal.shape, bool)
        counted[..., result.volumes_used] = fitted[..., None]
        if result.outliers is not None:
            counted[..., result.volumes_used] &= ~result.outliers
            self.extra["robust"] = counted
        s0 = _s0_without_floor(result, signal, self.gtab, options)
        # DIPY's own decomposition, so that the eigenvectors have the signs that it would give.
        parameters = np.zeros((*fitted.shape, PARAMETERS))
        six = lower_triangular(_without_rounding_noise(result.tensor[fitted]))
        parameters[fitted] = eig_from_lo_tri(six, min_diffusivity=-np.inf)
        if self.kwargs.get("return_leverages"):
            self.extra["leverages"] = self._leverages(parameters, counted, options.get("weights"))
        if self.kwargs.get("fail_is_nan"):
            failed = Status.FAILED.is_set(result.status)
            parameters[failed], s0 = np.nan, np.where(failed, np.nan, s0)
        return TensorFit(self, parameters, model_S0=s0 if self.return_S0_hat else None)

    def _empty_fit(self, shape: tuple[int, ...]) -> TensorFit:
        space = shape[:-1]
        self.extra = {name: np.zeros(space, kind) for name, kind in DIAGNOSTICS.items()}
        if self.options.get("method") == "robust":
            self.extra["robust"] = np.zeros(shape, bool)
        if self.kwargs.get("return_leverages"):
            self.extra["leverages"] = np.zeros(shape)
        s0 = np.zeros(space) if self.return_S0_hat else None
        return TensorFit(self, np.zeros((*space, PARAMETERS)), model_S0=s0)

    def _leverages(
        self, parameters: np.ndarray, counted: np.ndarray, sample_weights: np.ndarray | None
    ) -> np.ndarray:
        """The diagonal of the hat matrix, under the weights that the fitted tensors give."""
        weights = counted * (1.0 if sample_weights is None else sample_weights)
        if self.options.get("method") != "ols":
            weights = weights * self.predict(parameters) ** 2
        fitted = counted.any(axis=-1)
        rows = np.ascontiguousarray(weights[fitted].T)
        variance = weighted_fit(self.design_matrix, rows, rows, with_variance=True).variance
        leverages = np.zeros(counted.shape)
        leverages[fitted] = (rows * variance).T
        return leverages


def _without_rounding_noise(tensors: np.ndarray) -> np.ndarray:
    """Off the diagonal, it would decide the signs of a simulated diagonal tensor's eigenvectors."""
    largest = np.abs(tensors).max(axis=(1, 2), keepdims=True)
    is_noise = (np.abs(tensors) < ROUNDING * largest) & ~np.eye(3, dtype=bool)
    return np.where(is_noise, 0, tensors)


def _s0_without_floor(
    result: api.FitResult, signal: np.ndarray, gtab: GradientTable, options: dict[str, Any]
) -> np.ndarray:
    """Raising a zero eigenvalue to the floor leaves S0 exact in DIPY, as simulations expect."""
    constrained, s0 = np.asarray(Status.CONSTRAINED.is_set(result.status)), result.s0.copy()
    is_per_voxel = any(options.get(name) is not None for name in PER_VOXEL_OPTIONS)
    if is_per_voxel or not constrained.any():
        return s0
    unconstrained: dict[str, Any] = options | {"solver": "none"}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # they have been given
        free = api.fit(signal[constrained], gtab, **unconstrained)
    only_floor_acted = np.abs(free.evals[:, 2]) < FitSettings.min_eigenvalue / 1000
    s0[constrained] = np.where(only_floor_acted & (free.s0 > 0), free.s0, s0[constrained])
    return s0


def _warn_of_own_weights(weights_method: Callable[..., Any] | None) -> None:
    if weights_method and not getattr(weights_method, "__module__", "").startswith("dipy."):
        text = "weights_method is not called: outliers are judged as by method='robust'"
        warnings.warn(text, InputWarning, stacklevel=3)


def _spread_weights(
    weights: ArrayLike, shape: tuple[int, ...], mask: ArrayLike | None
) -> np.ndarray:
    """DIPY takes one row of weights for each voxel in the mask. Give them the data's shape."""
    given = np.asarray(weights)
    if given.shape in (shape, shape[-1:]):
        return given
    inside = np.ones(shape[:-1], bool) if mask is None else np.greater(mask, 0)
    if given.shape != (inside.sum(), shape[-1]) or inside.shape != shape[:-1]:
        raise WeightsShapeError(
            f"weights has shape {given.shape}. For this data it must be {shape}, {shape[-1:]}, or "
            "have a row for each voxel in the mask."
        )
    spread = np.zeros(shape)
    spread[inside] = given
    return spread
