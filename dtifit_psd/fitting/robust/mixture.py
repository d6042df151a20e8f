"""The probability that each sample is an outlier. kernel/c/robust.h is its twin.

Samples are a mixture. Sound ones have Gaussian errors; dropouts lie anywhere below the true signal
and spikes as far above it. A sample is judged against what the other samples predict, and that
prediction's own uncertainty. So leverage cannot hide an outlier, and a lone reference volume,
which nothing can vouch for, is left alone.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.tensors import IDENTITY, TENSOR_COLUMNS
from dtifit_psd.kernel import library, robust, routines


class Tuning(NamedTuple):
    """Constants that the kernel shares. Intensities count a voxel's largest sample as 1.

    The first six are chosen to guard the arithmetic. The rest are tuned on benchmarks/accuracy.py.
    """

    least_signal: float = 1e-5
    most_signal: float = 100.0
    least_noise: float = 1e-10  # a variance; less is rounding
    least_weight: float = 1e-6
    least_freedom: float = 0.02  # 1 − leverage; a sample with less cannot be judged
    ridge: float = 1e-11  # settles the level of a shell whose samples are all missing
    search_width: float = 8.0  # of the Cauchy loss, in squared mean absolute residuals
    dropout_margin: float = 0.45  # in variances; outliers are rare closer to the signal than this
    spike_margin: float = 7.0  # wider, as magnitudes near the noise floor have a long upper tail
    relative_margin: float = 0.25  # likewise, of the signal, as real errors have long tails
    density_gain: float = 1.25  # makes up for the outliers' density that those margins remove
    least_range: float = 2.0  # of the outliers, in standard deviations of the noise


TUNING = Tuning()
# These are chosen.
REFINEMENTS = 2  # fits after the first
START_CAP = 1.5  # of the signal expected from a voxel's geometric mean
TYPICAL_TENSOR = 1e-3 * IDENTITY  # mm²/s


class Noise(NamedTuple):
    """How far sound samples stray from the model, before a voxel's own are looked at."""

    variance: float = 0.0  # the scan's typical one, in its intensity squared
    freedom: float = 0.0  # how many of a voxel's own residuals that is worth
    model_error: np.ndarray | float = 0.05  # (volumes,): the least error, relative to the signal


class Rates(NamedTuple):
    """The chance, before looking at it, that a sample is too low or too high.

    The rates are (volumes, slices), or (volumes, voxels) if `slices` is None.
    """

    dropout: np.ndarray
    spike: np.ndarray
    slices: np.ndarray | None = None  # (voxels,): the slice that each is in
    noise: Noise = Noise()


class Judgement(NamedTuple):
    """A voxel that cannot be fitted has NaN for its variance, and its other values mean nothing."""

    weights: np.ndarray  # (volumes, voxels): from 0 to 1, times the user's
    probability: np.ndarray  # (volumes, voxels), float32: of an outlier; negative for a low sample
    variance: np.ndarray  # (voxels,): of the voxel's own residuals, in its intensity squared
    freedom: np.ndarray  # (voxels,): how many residuals that rests on
    lost: np.ndarray  # (voxels,): how many samples are absent, or more likely outliers than not


class _Residuals(NamedTuple):
    """Each sample against the fit to the others."""

    log_predicted: np.ndarray
    predicted: np.ndarray  # by the fit to all samples
    squared: np.ndarray  # of the deleted residual, scaled to the variance of one sample
    spread: np.ndarray  # the deleted residual's variance, in variances of one sample
    freedom: np.ndarray  # 1 − leverage


def judge_samples(
    matrix: np.ndarray, stored: Stored, user_weights: np.ndarray | None, rates: Rates
) -> Judgement:
    """Judge the `stored` samples against the log-linear model `matrix` (volumes, columns).

    A sample that is not finite, or has a user's weight of zero, is absent and gets no weight.
    """
    volumes, voxels = stored.values.shape
    slices = np.arange(voxels) if rates.slices is None else rates.slices
    shape = volumes, voxels if rates.slices is None else rates.dropout.shape[1]
    dropout, spike = (np.broadcast_to(rate, shape) for rate in (rates.dropout, rates.spike))
    noise, model_error = rates.noise, np.broadcast_to(rates.noise.model_error, volumes)
    caps = _start_caps(matrix)
    if library.active() and matrix.ndim == 2 and matrix.shape[1] <= routines.MAX_COLUMNS:
        arguments = matrix, *stored, user_weights, dropout, spike, slices
        scatter = noise.variance, noise.freedom, model_error
        return Judgement(*robust.judge(*arguments, *scatter, caps, REFINEMENTS, TUNING._asdict()))
    with np.errstate(all="ignore"):
        by_voxel = Rates(dropout[:, slices], spike[:, slices], noise=noise)
        return _judge(matrix, stored.signal(), user_weights, by_voxel, caps)


def _start_caps(matrix: np.ndarray) -> np.ndarray:
    """For each volume, the multiple of a voxel's geometric mean above which a sample gains no
    weight in the first fit. Otherwise a large spike would be fitted exactly, and never found."""
    decay = (
        (matrix[..., TENSOR_COLUMNS] @ TYPICAL_TENSOR).reshape(-1, matrix.shape[-2]).mean(axis=0)
    )
    return START_CAP * np.exp(np.clip(decay - decay.mean(), 0, 5))


def _judge(
    matrix: np.ndarray,
    signal: np.ndarray,
    user_weights: np.ndarray | None,
    rates: Rates,
    start_caps: np.ndarray,
) -> Judgement:
    dropout, spike, _, noise = rates
    given = np.isfinite(signal) * (1.0 if user_weights is None else user_weights)
    present = given > 0
    signal = np.where(present, signal, 0)
    peak = np.where(signal.max(axis=0) > 0, signal.max(axis=0), np.nan)
    signal, given = np.maximum(signal / peak, 0), given / given.max(axis=0)
    pooled_squares = noise.freedom * noise.variance / peak / peak
    model_error = np.reshape(noise.model_error, (-1, 1))
    sound = np.maximum(1 - dropout - spike, 0.01)

    def weights_for(odds: np.ndarray, residuals: _Residuals) -> np.ndarray:
        odds = np.where(residuals.freedom > TUNING.least_freedom, odds, 0)
        return np.maximum(1 / (1 + odds), TUNING.least_weight) * present

    # Weights from the measured signal already discount dropouts, so the search starts there.
    positive = np.maximum(signal, TUNING.least_signal)
    typical = np.exp((np.log(positive) * present).sum(axis=0) / present.sum(axis=0))
    precision = np.square(np.minimum(positive, start_caps[:, None] * typical))
    weights = sound * present
    residuals = _residuals(matrix, signal, given, np.log(positive), precision, weights)

    # A Cauchy loss, on a scale that outliers inflate little, finds them roughly.
    shares = weights * residuals.freedom
    freedom = shares.sum(axis=0)
    squares = np.square((shares * np.sqrt(residuals.squared)).sum(axis=0)) / freedom
    scale = (squares + pooled_squares) / (freedom + noise.freedom)
    variance = _deleted_variance(scale, model_error, residuals)
    distance = residuals.squared * residuals.spread / (TUNING.search_width * variance)
    weights = weights_for((1 + distance) / sound - 1, residuals)

    for _ in range(REFINEMENTS):
        # A Gauss-Newton step on the signal itself, which dropouts pull less than its logarithm.
        response = residuals.log_predicted + np.minimum(signal / residuals.predicted - 1, 2)
        residuals = _residuals(matrix, signal, given, response, residuals.predicted**2, weights)
        shares = weights * residuals.freedom
        freedom, squares = shares.sum(axis=0), (shares * residuals.squared).sum(axis=0)
        spare = np.maximum(freedom - 1, 1) + noise.freedom
        others_noise = (squares + pooled_squares - shares * residuals.squared) / spare
        variance = _deleted_variance(others_noise, model_error, residuals)
        least_range = TUNING.least_range * np.sqrt((squares + pooled_squares) / spare)
        is_low = signal < residuals.predicted
        odds = np.where(is_low, dropout, spike) / sound
        odds *= _likelihood_ratio(residuals, variance, is_low, least_range)
        # With this weight, a sample moves the fit as far as it should on average.
        weights = weights_for(odds * residuals.spread, residuals)

    probability = odds / (1 + odds) * (present & (residuals.freedom > TUNING.least_freedom))
    return Judgement(
        weights if user_weights is None else weights * user_weights,
        np.where(is_low, -probability, probability).astype(np.float32),
        squares / freedom * peak * peak,
        freedom,
        (~present | (probability >= 0.5)).sum(axis=0, dtype=float),
    )


def _residuals(
    matrix: np.ndarray,
    signal: np.ndarray,
    given: np.ndarray,
    response: np.ndarray,
    precision: np.ndarray,
    weights: np.ndarray,
) -> _Residuals:
    """Fit `response`, weighted by given × precision × weights, and compare it with `signal`."""
    weighted = matrix.mT * (given * precision * weights).T[:, None, :]
    normal = weighted @ matrix * (1 + TUNING.ridge * np.eye(matrix.shape[-1]))
    unusable = ~(np.einsum("vpp->vp", normal) > 0).all(axis=1)
    normal[unusable] = np.eye(matrix.shape[-1])
    inverse = np.linalg.inv(normal)
    inverse[unusable] = np.nan
    log_predicted = (matrix @ (inverse @ (weighted @ response.T[..., None])))[..., 0].T
    log_predicted = log_predicted.clip(*np.log([TUNING.least_signal, TUNING.most_signal]))
    predicted = np.exp(log_predicted)

    full_leverage = np.vecdot(matrix @ inverse, matrix).T * given * precision
    freedom = np.maximum(1 - full_leverage * weights, 1e-4)
    spread = 1 + full_leverage / freedom
    squared = given * np.square((signal - predicted) / freedom) / spread
    return _Residuals(log_predicted, predicted, squared, spread, freedom)


def _deleted_variance(
    noise: np.ndarray, model_error: np.ndarray, residuals: _Residuals
) -> np.ndarray:
    """The variance of a sound sample's deleted residual: from noise, or from the model's error."""
    from_noise = np.maximum(noise, TUNING.least_noise) * residuals.spread
    return np.maximum(from_noise, np.square(model_error * residuals.predicted))


def _likelihood_ratio(
    residuals: _Residuals, variance: np.ndarray, is_low: np.ndarray, least_range: np.ndarray
) -> np.ndarray:
    """How much likelier each residual is for an outlier than for a sound sample."""
    squared_error = residuals.squared * residuals.spread
    margin = np.where(is_low, TUNING.dropout_margin, TUNING.spike_margin) * variance
    margin += np.square(TUNING.relative_margin * residuals.predicted)
    outlier_density = TUNING.density_gain * squared_error / (squared_error + margin)
    outlier_density /= np.maximum(residuals.predicted, least_range)
    # A signal at the noise floor has nothing to lose.
    outlier_density *= np.where(is_low, np.minimum(residuals.predicted / least_range, 1) ** 8, 1)
    distance = np.minimum(squared_error / variance, 100)
    return outlier_density * np.sqrt(2 * np.pi * variance) * np.exp(distance / 2)
