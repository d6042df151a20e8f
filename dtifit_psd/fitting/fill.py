"""Tell resampling's fill from zeros in the noise. kernel/c/fill.h is the twin.

A zero is fill if the voxel's other samples predict a signal there that noise could not have taken
to zero. Each voxel is judged by its own samples alone, at any intensity scale.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.samples import NEGLIGIBLE, Stored
from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.gradients.directions import tensor_design
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.kernel import fill as kernel
from dtifit_psd.kernel import library


class FillRules(NamedTuple):
    """Signal and noise are in units of the voxel's largest sample.

    `rayleigh` is derived. The others are chosen, and checked by benchmarks/zero_samples.py.
    """

    impossible: float = 3.5  # noise levels between a zero and the signal expected there
    unlikely: float = 1.5  # the same, for the other zeros of a voxel that has an impossible one
    least_spare: float = 2  # samples beyond the parameters, to estimate the noise from
    assumed_noise: float = 0.08  # where there are fewer
    rayleigh: float = 1.5  # the noise over the standard deviation of its magnitude
    least_noise: float = 0.003
    noise_steps: float = 3  # the least noise in rounding steps, as a few counts can round to zero
    falling: float = 0.75  # in tissue, the brightest reference is at least this, or missing
    guess_weight: float = 1e-6  # settles a prediction that the measured samples leave open


RULES = FillRules()
TENSOR_MODEL = slice(1 + TENSOR_SIZE)  # the columns of the trial design for ln S0 and the tensor
LATTICE_DIVISORS = 16  # chosen; a rounding step is sought down to this part of the least sample


class Zeros(NamedTuple):
    """Samples that are not finite count for nothing here."""

    lowest: np.ndarray  # (voxels,): the least sample
    peak: np.ndarray  # (voxels,): the largest, or 0
    number: np.ndarray  # (voxels,): of samples that are zero or negative
    z_score: np.ndarray  # (voxels,): noise levels beneath the most impossible zero; 0 if none is
    is_fill: np.ndarray  # (volumes, voxels)


def trial_design(table: GradientTable) -> np.ndarray:
    """A tensor that may bend with b on several shells, or its misfit would pass for noise."""
    b = table.bvals / table.bvals.max()
    columns = [tensor_design(b, table.bvecs)]
    if len(table.shells) > 2 and len(b) > 8:
        columns.append(b**2)
    return np.column_stack(columns)


def find_fill(design: np.ndarray, reference: np.ndarray, stored: Stored) -> Zeros:
    """`design` is the `trial_design`, and `reference` marks the least weighted volumes."""
    if library.active():
        scaling = {"slope": stored.slope, "intercept": stored.intercept, "negligible": NEGLIGIBLE}
        return Zeros(*kernel.find_fill(design, reference, stored.values, scaling, RULES._asdict()))

    signal = stored.signal()
    signal[~np.isfinite(signal)] = np.nan
    lowest, peak = np.fmin.reduce(signal, initial=np.inf), np.fmax.reduce(signal, initial=0)
    number = np.count_nonzero(signal <= NEGLIGIBLE * peak, axis=0)
    brightest = np.fmax.reduce(signal[reference], initial=0)
    may_be_tissue = (brightest >= RULES.falling * peak) | (brightest <= NEGLIGIBLE * peak)
    suspects = np.flatnonzero((number > 0) & (peak > 0) & may_be_tissue)
    zeros = Zeros(lowest, peak, number, np.zeros(len(peak)), np.zeros(signal.shape, bool))
    if suspects.size:
        judged = _judge_zeros(design, signal[:, suspects] / peak[suspects])
        zeros.z_score[suspects], zeros.is_fill[:, suspects] = judged
    return zeros


def _judge_zeros(design: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    measured, is_zero = signal > NEGLIGIBLE, signal <= NEGLIGIBLE
    expected = _expected_signal(design, signal, measured)
    spare = measured.sum(axis=0) - design.shape[1]
    squares = np.square(signal - expected).sum(axis=0, where=measured)
    # Few residuals can be small by chance, as in Student's t.
    estimate = np.sqrt(squares / np.maximum(spare, 1)) * (1 + 3 / np.maximum(spare, 1))
    noise = np.where(spare >= RULES.least_spare, estimate, RULES.assumed_noise)
    smallest = signal.min(axis=0, where=measured, initial=1)
    # Magnitudes at the noise floor scatter less than the noise itself.
    noise = np.where(smallest < noise, RULES.rayleigh * noise, noise)
    step = _rounding_step(signal, measured, smallest)
    noise = np.maximum(noise, np.maximum(RULES.noise_steps * step, RULES.least_noise))

    z_score = expected.max(axis=0, where=is_zero, initial=0) / noise
    has_fill = z_score > RULES.impossible
    is_fill = is_zero & has_fill & (expected > RULES.unlikely * noise)
    return np.where(has_fill, z_score, 0), is_fill


def _expected_signal(design: np.ndarray, signal: np.ndarray, measured: np.ndarray) -> np.ndarray:
    guessed = np.where(measured, signal, signal.mean(axis=0, where=measured))
    weights = np.where(measured, np.maximum(guessed**2, 1e-3), RULES.guess_weight)
    weighted = design.T * weights.T[:, None, :]
    solution = np.linalg.pinv(weighted @ design) @ weighted @ np.log(guessed).T[..., None]
    return np.exp(np.clip(design @ solution[..., 0].T, -50, 0))


def _rounding_step(signal: np.ndarray, measured: np.ndarray, smallest: np.ndarray) -> np.ndarray:
    """The step of which every sample is a multiple, in voxels of a few counts; otherwise zero."""
    step = np.zeros(signal.shape[1])
    for divisor in range(LATTICE_DIVISORS, 0, -1):
        multiples = np.where(measured, signal * (divisor / smallest), 0)
        on_lattice = np.abs(multiples - np.rint(multiples)).max(axis=0) < 1e-3
        step[on_lattice] = smallest[on_lattice] / divisor
    return step
