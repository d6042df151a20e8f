"""Turn a chunk's samples into something with a logarithm, whatever they hold.

A sample that is not finite gets zero weight, and one that is zero or negative is replaced. Neither
rule depends on the intensity scale; benchmarks/zero_samples.py compares the alternatives.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.least_squares import LEAST_WEIGHT, LinearFit, is_determined
from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.kernel import library, routines

# These are chosen. benchmarks/zero_samples.py checks the second.
NEGLIGIBLE = 1e-9  # of the voxel's largest sample; smaller is a zero blurred by interpolation
REPLACEMENT_CAP = 0.02  # likewise; the most that stands in for a zero
LEAST_PEAK = 1e-300  # a voxel whose largest sample is less has no signal
# Times the largest sample. One as far below zero marks missing data, and counts as a zero.
BEYOND_NOISE = 1e3


class Stored(NamedTuple):
    """Samples (volumes, voxels) as the file holds them."""

    values: np.ndarray
    slope: float = 1.0
    intercept: float = 0.0

    def signal(self) -> np.ndarray:
        """A scaled copy."""
        signal = self.values.astype(np.float64, order="C")
        if self.slope != 1:
            signal *= self.slope
        if self.intercept:
            signal += self.intercept
        return signal

    def take(self, voxels: np.ndarray) -> "Stored":
        """A copy with only the voxels at these positions."""
        # NumPy's `take` would first copy the whole of a chunk, which is a view of the scan.
        return self._replace(values=np.ascontiguousarray(self.values[:, voxels]))


@dataclass
class Observations:
    """Arrays are (volumes, voxels) or (voxels,), with intensities in each voxel's `unit`."""

    signal: np.ndarray  # as measured, with 0 for what was not finite
    log_signal: np.ndarray
    measured_weights: np.ndarray  # the signal squared
    least_weight: np.ndarray | float  # that any prediction gives a sample, of the largest
    sample_weights: np.ndarray | None  # as given, with 0 for dropped samples; None for all ones
    unit: np.ndarray
    altered: np.ndarray  # a sample was dropped or replaced
    usable: np.ndarray  # the samples that are left determine a fit
    least_s0: np.ndarray | float = 0.0

    def relative_to(self, s0: np.ndarray) -> "Observations":
        """With `s0`, which is (voxels,) and in the present unit, as the new unit."""
        log_signal = self.log_signal - np.log(s0)
        return replace(self, signal=self.signal / s0, log_signal=log_signal, unit=self.unit * s0)


def _replace_zeros(
    signal: np.ndarray, sample_weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A positive copy of `signal`, whose largest sample is 1, and each voxel's least weight.

    A magnitude that rounded to zero was on average a third of the smallest step, and nothing
    smaller is resolved. The more zeros a voxel has, the further its signal lies beneath the noise.
    """
    positive = np.maximum(signal, 0)
    if sample_weights is not None:
        positive += sample_weights == 0  # a dropped sample is no zero
    is_zero = positive <= NEGLIGIBLE
    zeros = np.count_nonzero(is_zero, axis=0)
    resolution = np.minimum((positive + is_zero).min(axis=0) / 3, REPLACEMENT_CAP)
    positive = np.where(is_zero, resolution / np.maximum(zeros, 1), positive)
    return positive, np.maximum(np.where(zeros > 0, resolution**2, 0), LEAST_WEIGHT)


def observe(
    design: Design, matrix: np.ndarray, stored: Stored, sample_weights: np.ndarray | None
) -> Observations:
    """Prepare a chunk's samples for fitting `matrix`, which is the design's for those voxels.

    `sample_weights` is (volumes, voxels), or None for all ones; a weight of 0 drops its sample.
    Nothing that is given is changed. A voxel that cannot be fitted is marked as not `usable`.
    """
    signal = stored.signal()
    sample_weights = _without_missing(signal, sample_weights)
    dropped, usable = np.zeros(signal.shape[1], bool), np.ones(signal.shape[1], bool)
    if sample_weights is not None:
        kept = sample_weights > 0
        signal[~kept] = 0
        dropped[:], usable[:] = ~kept.all(axis=0), is_determined(matrix, kept)

    if floor_signal := design.model.conventions.floor_signal:
        floored = floor_signal(matrix, signal, sample_weights, design.settings.method)
        return Observations(
            signal,
            np.log(floored.signal),
            floored.weights,
            LEAST_WEIGHT,
            sample_weights,
            unit=np.ones(len(usable)),
            altered=dropped | (floored.signal != signal).any(axis=0),
            usable=usable,
            least_s0=floored.least_s0,
        )

    peak = signal.max(axis=0)
    usable &= peak > LEAST_PEAK
    unit = np.where(usable, peak, 1)
    signal *= 1 / unit
    has_zeros = signal.min(axis=0) <= NEGLIGIBLE
    positive, least_weight = (
        _replace_zeros(signal, sample_weights) if has_zeros.any() else (signal, LEAST_WEIGHT)
    )
    log_signal, weights = np.log(positive), np.maximum(np.square(positive), least_weight)
    altered = dropped | has_zeros
    observations = Observations(
        signal, log_signal, weights, least_weight, sample_weights, unit, altered, usable
    )
    if design.fits_s0:
        return observations
    s0 = _mean_reference(design.reference, positive, sample_weights)
    observations.usable &= s0 > 0
    return observations.relative_to(np.where(observations.usable, s0, 1))


def _without_missing(signal: np.ndarray, sample_weights: np.ndarray | None) -> np.ndarray | None:
    """The weights, with zero for the samples that are not finite."""
    finite = np.isfinite(signal)
    if finite.all():
        return sample_weights
    return np.where(finite, 1.0 if sample_weights is None else sample_weights, 0)


def _mean_reference(
    reference: np.ndarray, signal: np.ndarray, sample_weights: np.ndarray | None
) -> np.ndarray:
    """NaN where no reference has any weight."""
    if sample_weights is None:
        return signal[reference].mean(axis=0)
    weights = sample_weights[reference]
    return (signal[reference] * weights).sum(axis=0) / weights.sum(axis=0)


def observe_and_fit(
    matrix: np.ndarray,
    stored: Stored,
    weighted: bool,
    reweightings: int,
    constrained_columns: int = TENSOR_SIZE,
    sample_weights: np.ndarray | None = None,
) -> tuple[LinearFit, np.ndarray, np.ndarray] | None:
    """`observe` and `weighted_fit` fused in the kernel, or None where the kernel cannot serve.

    Returns the fit, each voxel's unit and whether it was altered. The unit is NaN in a voxel with
    a sample that is not finite, which is left for the caller to fit. Elsewhere, `sample_weights`
    (volumes, voxels) must be positive.
    """
    only_s0_is_free = matrix.ndim == 2 and matrix.shape[1] == 1 + constrained_columns
    if not (library.active() and only_s0_is_free):
        return None
    fields, peak, altered = routines.fit_stored(
        matrix,
        stored.values,
        reweightings,
        constrained_columns,
        sample_weights=sample_weights,
        weighted=weighted,
        slope=stored.slope,
        intercept=stored.intercept,
        negligible=NEGLIGIBLE,
        replacement_cap=REPLACEMENT_CAP,
        least_weight=LEAST_WEIGHT,
    )
    linear = LinearFit(*fields)
    linear.coefficients[:, peak <= LEAST_PEAK] = np.nan
    return linear, peak, altered


def check_weights(weights: np.ndarray, name: str) -> None:
    """Raise InputError, naming `name`, unless every weight is finite and not negative."""
    if not 0 <= weights.min() <= weights.max() < np.inf:
        raise InputError(
            f"{name}: weights run from {weights.min():g} to {weights.max():g}. "
            "They must be finite and not negative; 0 drops a sample."
        )
