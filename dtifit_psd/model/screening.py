"""Find the samples that cannot be measurements: resampling's fill, and integer wrap-around.

Each voxel is judged by its own samples, at any intensity scale for fill. A voxel whose samples
are all positive is never changed.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.model.gradients import GradientTable
from dtifit_psd.model.least_squares import is_determined, weighted_fit
from dtifit_psd.model.samples import NEGLIGIBLE, Stored
from dtifit_psd.model.tensors import outer_products

IMPOSSIBLE = 3.5  # standard deviations of the noise between a zero and the signal expected there
LEAST_SPARE_SAMPLES = 2  # to estimate a voxel's noise from
ASSUMED_NOISE = 0.08  # of the voxel's largest sample, where it has fewer
LEAST_NOISE = 0.003  # of the voxel's largest sample
FALLING = 0.75  # in tissue, the brightest reference has at least this share of the largest sample
GUESS_WEIGHT = 1e-6  # enough to settle a prediction that the measured samples leave open


class Screened(NamedTuple):
    """A chunk's samples fit to use, and what was found in them."""

    stored: Stored  # with NaN for fill, and wrapped values restored
    dropped: np.ndarray  # (volumes,): samples of fill, or not finite
    replaced: int  # zeros in the noise, which get a small positive stand-in
    wrapped: int  # voxels
    fill_voxels: np.ndarray  # positions of the voxels that lost samples as fill
    unresolved: np.ndarray  # and of those whose zeros may be fill, but cannot be spared


def screen(
    table: GradientTable, stored: Stored, weights: np.ndarray | None, mend: bool = True
) -> Screened:
    """Screen a chunk. `weights` are the user's, (volumes, voxels). Without `mend`, only count."""
    lowest, peak = stored.extremes()
    flawed = np.flatnonzero(~(lowest > NEGLIGIBLE * peak))
    none = flawed[:0]
    if not flawed.size:
        return Screened(stored, np.zeros(len(table.bvals), int), 0, 0, none, none)

    values = stored.values.take(flawed, axis=1)
    wrapped = none
    if lowest[flawed].min(initial=0, where=np.isfinite(lowest[flawed])) < 0:
        values, wrapped = _unwrap(table, stored._replace(values=values))
    signal = stored._replace(values=values).signal(np.float32 if values.itemsize < 8 else float)
    if weights is not None:
        signal[weights[:, flawed] == 0] = np.nan
    is_missing = ~np.isfinite(signal)
    signal[is_missing] = 0
    is_zero = (signal <= NEGLIGIBLE * signal.max(axis=0)) & ~is_missing
    has_signal = peak[flawed] != 0
    dropped = np.count_nonzero(is_missing, axis=1)
    zeros = int(np.count_nonzero(is_zero & has_signal))
    if not mend:
        return Screened(stored, dropped, zeros, len(wrapped), none, none)

    suspects = _may_be_tissue(table, signal, is_zero)
    is_fill, unresolved = _find_fill(
        table, *(array.take(suspects, axis=1) for array in (signal, is_zero, is_missing))
    )
    volumes, columns = np.nonzero(is_fill)
    if volumes.size or wrapped.size:
        mended = stored.values.astype(np.result_type(stored.values, np.float32))
        mended[:, flawed[wrapped]] = values[:, wrapped]
        mended[volumes, flawed[suspects[columns]]] = np.nan
        stored = stored._replace(values=mended)
    return Screened(
        stored,
        dropped + np.count_nonzero(is_fill, axis=1),
        zeros - len(volumes),
        len(wrapped),
        flawed[suspects[is_fill.any(axis=0)]],
        flawed[suspects[unresolved]],
    )


def _unwrap(table: GradientTable, stored: Stored) -> tuple[np.ndarray, np.ndarray]:
    """Restore unsigned values that were read as signed. Returns them, and the voxels changed.

    Floats are taken for converted int16 if they are whole numbers within its range.
    """
    values, reference = stored.values, table.shells[0]
    span = 2.0 ** (8 * values.itemsize if values.dtype.kind == "i" else 16)
    if values.dtype.kind == "u" or stored.intercept or stored.slope < 0:
        return values, np.empty(0, int)
    # The most negative value is left out, as some tools mark missing samples with it.
    negative = (values < 0) & (values > -span / 2)
    far_below = (negative & (values < -span / 4)).any(axis=0)
    beneath_bright = (negative & (values < -span / 256))[reference].any(axis=0)
    beneath_bright &= values.max(axis=0) > span / 4
    voxels = np.flatnonzero(far_below | beneath_bright)
    if not voxels.size:
        return values, voxels

    own, negative = values[:, voxels].astype(float), negative[:, voxels]
    restored = np.where(negative, own + span, own)
    # No weighted sample is far brighter than the references, or else it is noise or a spike.
    negative &= restored <= restored[reference].max(axis=0) / FALLING
    negative &= (own == np.rint(own)).all(axis=0) & (own.max(axis=0) < span / 2)
    values = values.astype(float)
    values[:, voxels] = np.where(negative, restored, own)
    return values, voxels[negative.any(axis=0)]


def _may_be_tissue(table: GradientTable, signal: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
    """The voxels with a zero that are worth a trial fit, which spares most of the background."""
    peak, reference = signal.max(axis=0), signal[table.shells[0]].max(axis=0)
    falls = (reference >= FALLING * peak) | (reference <= NEGLIGIBLE * peak)
    return np.flatnonzero(falls & (peak > 0) & is_zero.any(axis=0))


def _trial_design(table: GradientTable) -> np.ndarray:
    """A tensor that may bend with b on several shells, or its misfit would pass for noise."""
    b = table.bvals / table.bvals.max()
    free = [np.ones(len(b)), b**2] if len(table.shells) > 2 else [np.ones(len(b))]
    return np.column_stack([*free, -b[:, None] * outer_products(table.bvecs)])


def _rounding_step(signal: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The smallest sample if the others are its multiples, as at a few counts; otherwise zero."""
    smallest = np.where(measured, signal, 1).min(axis=0)
    multiples = signal * measured / smallest
    return smallest * (np.abs(multiples - np.rint(multiples)).max(axis=0) < 1e-3)


def _find_fill(
    table: GradientTable, signal: np.ndarray, is_zero: np.ndarray, is_missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The zeros that lie far below what the other samples predict, and the unresolved voxels."""
    if not signal.size:
        return is_zero, np.zeros(0, bool)
    design, measured = _trial_design(table), ~(is_zero | is_missing)
    signal = signal.astype(float) / signal.max(axis=0)
    count = np.count_nonzero(measured, axis=0)
    guessed = np.where(measured, signal, (signal * measured).sum(axis=0) / count)
    weights = np.where(measured, np.maximum(guessed**2, 1e-3), GUESS_WEIGHT)
    expected = np.exp(design @ weighted_fit(design, np.log(guessed), weights).coefficients)

    spare = count - design.shape[1]
    estimable = spare >= LEAST_SPARE_SAMPLES
    spare = np.maximum(spare, 1)
    scatter = np.sqrt((np.square(signal - expected) * measured).sum(axis=0) / spare)
    # Few residuals can be small by chance, as in Student's t.
    noise = np.where(estimable, scatter * (1 + 3 / spare), ASSUMED_NOISE)
    noise = np.maximum(noise, np.maximum(_rounding_step(signal, measured) / 2, LEAST_NOISE))
    is_fill = is_zero & (np.minimum(expected, 1) > IMPOSSIBLE * noise)

    # A voxel is not given up on the strength of an assumed noise level.
    unresolved = ~estimable & is_fill.any(axis=0)
    if unresolved.any():
        unresolved[unresolved] = ~is_determined(design, ~(is_fill | is_missing)[:, unresolved])
    return is_fill & ~unresolved, unresolved
