"""Learn from a sample of voxels what the robust fit should expect: outliers, and noise.

Dropout takes whole slices. One noisy voxel often cannot tell that it was hit, but its slice can.
Nor can a dozen samples tell the noise level, with an outlier among them, but the scan can.
"""

from dataclasses import replace

import numpy as np

from dtifit_psd.fitting.robust.mixture import Judgement, Noise, Rates, judge_samples
from dtifit_psd.fitting.robust.shell_model import shell_model
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.screening import Screen
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.subsampling import quantiles, scattered
from dtifit_psd.pipeline.chunks import Job
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.threads import map_on_threads

# These are tuned on benchmarks/accuracy.py and features.py, but for the last, which is derived.
VOXELS_PER_SLICE = 100
LEAST_VOXELS, MOST_VOXELS = 600, 20_000
ROUNDS = 4
BLOCK_VOXELS = 1000  # that a thread judges at a time
FIRST_RATES = (0.05, 0.1)  # of dropouts and spikes; high, or outliers would pass for noise
LEAST_RATE = 0.0005
POOLING = 30  # a slice's rate counts this many voxels at the whole scan's rate

MODEL_ERROR = 0.06  # of the signal: tissue strays this far from the model at b = 1000, at any SNR
MOST_MODEL_ERROR = 0.2

# In degrees of freedom: the least with which a voxel says anything about the noise, and as many
# as it needs to judge its samples.
LEAST_OWN_FREEDOM, ENOUGH_FREEDOM = 1.5, 25
SPREAD_INFLATION = 2.3  # outliers that were missed make voxels' variances seem to differ more
NORMAL_DECILE_RANGE = 2.563  # in standard deviations


def with_outlier_rates(job: Job, voxels: Voxels, jobs: int = 1) -> Voxels:
    """`voxels` with their `outlier_rates`, from a few rounds of expectation-maximisation."""
    table, matrix = job.design.table, shell_model(job.design)
    sample = _sample(voxels)
    shape = len(matrix), voxels.slice_count
    rates = Rates(np.full(shape, FIRST_RATES[0]), np.full(shape, FIRST_RATES[1]))
    if not len(sample):
        return replace(voxels, outlier_rates=rates)

    user_weights, slices = sample.sample_weights(), sample.slices
    with np.errstate(all="ignore"):
        stored = Screen(table)(sample.stored, user_weights).stored
        rates = rates._replace(noise=Noise(model_error=_model_error(table, stored, user_weights)))
        for _ in range(ROUNDS):
            judgement = _judge(matrix, stored, user_weights, rates._replace(slices=slices), jobs)
            dropout, spike = _updated_rates(rates, sample, judgement)
            rates = Rates(dropout, spike, noise=_updated_noise(rates.noise, judgement))
    return replace(voxels, outlier_rates=rates)


def _judge(
    matrix: np.ndarray, stored: Stored, user_weights: np.ndarray | None, rates: Rates, jobs: int
) -> Judgement:
    """`judge_samples`, with the voxels shared among threads."""
    slices = rates.slices
    assert slices is not None

    def judge(part: slice) -> Judgement:
        weights = None if user_weights is None else user_weights[:, part]
        own = stored._replace(values=stored.values[:, part])
        return judge_samples(matrix, own, weights, rates._replace(slices=slices[part]))

    parts = [slice(first, first + BLOCK_VOXELS) for first in range(0, len(slices), BLOCK_VOXELS)]
    fields = zip(*map_on_threads(judge, parts, jobs), strict=True)
    return Judgement(*(np.concatenate(blocks, axis=-1) for blocks in fields))


def _sample(voxels: Voxels) -> Voxels:
    """Bright voxels, picked by their numbers so that the order of storage does not matter."""
    wanted = np.clip(VOXELS_PER_SLICE * voxels.slice_count, LEAST_VOXELS, MOST_VOXELS)
    picked = np.flatnonzero(scattered(voxels.numbers) < wanted / len(voxels))
    sample = voxels.part(picked[np.argsort(voxels.numbers[picked])])
    signal = sample.stored.signal()
    brightness = (np.where(np.isfinite(signal), signal, 0) / len(signal)).sum(axis=0)
    # Looser than `is_tissue`, since dropout darkens a voxel. The robust fit was tuned with this.
    cap = quantiles(brightness, 0.95) if len(sample) else 0
    return sample.part(np.flatnonzero((brightness >= cap / 4) & (brightness > 0)))


def _model_error(
    table: GradientTable, stored: Stored, user_weights: np.ndarray | None
) -> np.ndarray:
    """How far each volume's sound samples stray, relative to their signal, whatever the noise.

    Crossing fibres stray further as b rises. References are measured against each other, as they
    also vary with pulsing fluid, and between joined series.
    """
    error = MODEL_ERROR * np.sqrt(np.maximum(table.bvals / 1000, 1))
    references = stored.signal()[table.reference]
    if user_weights is not None:
        references = np.where(user_weights[table.reference] > 0, references, np.nan)
    logs = np.log(references)
    # Neighbours show series that alternate; pairs far apart show drift, and series joined on.
    for lag in (1, len(logs) // 2):
        differences = np.abs(logs - np.roll(logs, lag, axis=0))
        if (differences := differences[np.isfinite(differences)]).size:
            scatter = differences.mean() * np.sqrt(np.pi) / 2  # the standard deviation, if Gaussian
            error[table.reference] = np.maximum(error[table.reference], scatter)
    return np.minimum(error, MOST_MODEL_ERROR)


def _updated_rates(rates: Rates, sample: Voxels, judgement: Judgement) -> list[np.ndarray]:
    """The share of dropouts and of spikes in each slice of each volume."""
    fitted = ~np.isnan(judgement.variance)
    probability = np.where(fitted, judgement.probability, 0)
    counts = np.bincount(sample.slices[fitted], minlength=sample.slice_count)
    updated = []
    for before, sign in ((rates.dropout, -1), (rates.spike, 1)):
        found = sample.sum_by_slice(np.maximum(sign * probability, 0))
        overall = (found.sum() + before.mean()) / (counts.sum() * len(found) + 1)
        updated.append(np.maximum((found + POOLING * overall) / (counts + POOLING), LEAST_RATE))
    return updated


def _updated_noise(noise: Noise, judgement: Judgement) -> Noise:
    """The typical noise, which is worth less the more it differs between voxels."""
    usable = (judgement.freedom > LEAST_OWN_FREEDOM) & (judgement.variance > 0)
    usable &= np.isfinite(judgement.variance)
    if np.count_nonzero(usable) < 2:
        return noise
    freedom = judgement.freedom[usable]
    chi_squared_median = (1 - 2 / (9 * freedom)) ** 3  # by Wilson and Hilferty
    logs = np.log(judgement.variance[usable] / chi_squared_median)
    lower, median, upper = quantiles(logs, [0.1, 0.5, 0.9])
    # With ν degrees of freedom, the logarithm of a variance has a variance of about 2/(ν − 1).
    between_voxels = ((upper - lower) / NORMAL_DECILE_RANGE) ** 2 - 2 / (freedom.mean() - 1)
    worth = 2 / max(between_voxels / SPREAD_INFLATION, 1e-9)
    # A voxel with enough residuals of its own needs no help, and may well be unusually noisy.
    needed = max(ENOUGH_FREEDOM - freedom.mean(), 0)
    return noise._replace(
        variance=float(np.exp(median)), freedom=float(min(worth, needed, len(freedom) - 1))
    )
