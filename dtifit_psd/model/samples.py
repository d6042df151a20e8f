"""Turn a chunk's samples into something with a logarithm, whatever they hold.

A sample that is not finite gets zero weight, and one that is zero or negative is replaced. Neither
rule depends on the intensity scale; benchmarks/zero_samples.py compares the alternatives.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.kernel import library, routines
from dtifit_psd.model.design import Design
from dtifit_psd.model.least_squares import LEAST_WEIGHT, LinearFit, is_determined, weighted_fit

NEGLIGIBLE = 1e-9  # of the voxel's largest sample; smaller is a zero blurred by interpolation
REPLACEMENT_CAP = 0.02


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
        return self._replace(values=self.values.take(voxels, axis=1))


@dataclass
class Observations:
    """Arrays are (volumes, voxels) or (voxels,), with intensities in each voxel's `unit`."""

    signal: np.ndarray  # as measured, with 0 for what was not finite
    log_signal: np.ndarray
    measured_weights: np.ndarray  # the signal squared
    least_weight: np.ndarray | float  # that any prediction gives a sample, of the largest
    prior: np.ndarray | None  # the user's weights, with 0 for dropped samples; None for all ones
    unit: np.ndarray
    altered: np.ndarray  # a sample was dropped or replaced
    usable: np.ndarray


def _replace_zeros(signal: np.ndarray, prior: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A positive copy of `signal`, whose largest sample is 1, and each voxel's least weight.

    A magnitude that rounded to zero was on average a third of the smallest step, and nothing
    smaller is resolved. The more zeros a voxel has, the further its signal lies beneath the noise.
    """
    positive = np.maximum(signal, 0)
    if prior is not None:
        positive += prior == 0  # a dropped sample is no zero
    is_zero = positive <= NEGLIGIBLE
    zeros = np.count_nonzero(is_zero, axis=0)
    resolution = np.minimum((positive + is_zero).min(axis=0) / 3, REPLACEMENT_CAP)
    positive = np.where(is_zero, resolution / np.maximum(zeros, 1), positive)
    return positive, np.maximum(resolution**2 * (zeros > 0), LEAST_WEIGHT)


def observe(
    design: Design, matrix: np.ndarray, stored: Stored, prior: np.ndarray | None
) -> Observations:
    signal = stored.signal()
    lowest, peak = signal.min(axis=0), signal.max(axis=0)
    if not np.isfinite(peak - lowest).all():
        finite = np.isfinite(signal)
        prior = finite * (1.0 if prior is None else prior)
    dropped, usable = np.zeros(len(peak), bool), np.ones(len(peak), bool)
    if prior is not None:
        kept = prior > 0
        signal[~kept] = 0
        lowest, peak = signal.min(axis=0), signal.max(axis=0)
        dropped[:], usable[:] = ~kept.all(axis=0), is_determined(matrix, kept)

    if design.settings.fsl_rules:
        floored, weights = _floor_as_fsl(matrix, signal, prior, design.settings.method == "wls")
        altered = dropped | (floored != signal).any(axis=0)
        logs, unit = np.log(floored), np.ones(len(peak))
        return Observations(signal, logs, weights, LEAST_WEIGHT, prior, unit, altered, usable)

    usable &= peak > 1e-300
    unit = np.where(usable, peak, 1)
    signal *= 1 / unit
    flawed = lowest * (1 / unit) <= NEGLIGIBLE
    positive, least = _replace_zeros(signal, prior) if flawed.any() else (signal, LEAST_WEIGHT)
    log_signal, weights = np.log(positive), np.maximum(np.square(positive), least)

    if design.settings.s0 == "measured":
        counted = np.ones((1, 1)) if prior is None else prior[design.reference]
        counted = np.broadcast_to(counted, positive[design.reference].shape)
        reference = (positive[design.reference] * counted).sum(axis=0) / counted.sum(axis=0)
        usable &= reference > 0
        reference[~usable] = 1
        signal, unit = signal / reference, unit * reference
        log_signal -= np.log(reference)
    return Observations(signal, log_signal, weights, least, prior, unit, dropped | flawed, usable)


def observe_and_fit(
    matrix: np.ndarray,
    stored: Stored,
    weighted: bool,
    reweightings: int,
    constrained_columns: int = 6,
    prior: np.ndarray | None = None,
) -> tuple[LinearFit, np.ndarray, np.ndarray] | None:
    """`observe` and `weighted_fit` fused in the kernel, or None where the kernel cannot serve.

    Returns the fit, each voxel's unit and whether it was altered. The unit is NaN in a voxel with
    a sample that is not finite, which is left for the caller to fit. Elsewhere, `prior`
    (volumes, voxels) must be positive.
    """
    if not library.active() or matrix.shape[1:] != (1 + constrained_columns,):
        return None
    fields, peak, altered = routines.fit_stored(
        matrix,
        stored.values,
        reweightings,
        constrained_columns,
        prior=prior,
        weighted=weighted,
        slope=stored.slope,
        intercept=stored.intercept,
        negligible=NEGLIGIBLE,
        replacement_cap=REPLACEMENT_CAP,
        least_weight=LEAST_WEIGHT,
    )
    fields[0][:, peak <= 1e-300] = np.nan
    return LinearFit(*fields), peak, altered


def _floor_as_fsl(
    matrix: np.ndarray, signal: np.ndarray, prior: np.ndarray | None, weighted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Raise samples to 1% of a first estimate of S0; return them and FSL's `--wls` weights."""
    positive = np.where(signal > 0, signal, 1)
    weights = np.square(positive)
    log_s0 = weighted_fit(matrix, np.log(positive), weights if weighted else None, prior)[0][0]
    s0 = np.exp(log_s0)
    plausible = (log_s0 < 23) & (s0 >= signal.mean(axis=0))
    s0 = np.where(plausible, s0, np.abs(signal).max(axis=0))
    return np.maximum(signal, np.maximum(0.01 * s0, 1e-300)), weights


def check_weights(weights: np.ndarray, name: str) -> None:
    if not 0 <= weights.min() <= weights.max() < np.inf:
        raise InputError(
            f"{name}: weights run from {weights.min():g} to {weights.max():g}. "
            "They must be finite and not negative; 0 drops a sample."
        )
