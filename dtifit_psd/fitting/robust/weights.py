"""The robust estimator's weights: each sample's judgement, unless a voxel cannot afford it."""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.least_squares import is_determined
from dtifit_psd.fitting.robust.mixture import Judgement, Rates, judge_samples
from dtifit_psd.fitting.robust.shell_model import shell_model
from dtifit_psd.fitting.samples import Observations, Stored
from dtifit_psd.gradients.conditioning import VARIANCE_LIMIT
from dtifit_psd.gradients.shells import Shell

__all__ = ["Rates", "RobustWeights", "is_outlier", "robust_weights", "weigh_samples"]

# These are chosen.
LEAST_SPARE_SAMPLES = 2
OUTLIER_PROBABILITY = 0.5
MOST_GAIN = 1.5  # in weight, for the samples of a shell that lost others


class RobustWeights(NamedTuple):
    sample_weights: np.ndarray  # (volumes, voxels): the user's, lowered for likely outliers
    outlier_probability: np.ndarray  # (volumes, voxels): negative for a sample that is too low
    fell_back: np.ndarray  # (voxels,): too few samples would have been left, so all were kept

    @property
    def outliers(self) -> np.ndarray:
        return is_outlier(self.outlier_probability)


def is_outlier(probability: np.ndarray) -> np.ndarray:
    """Whether samples with this signed outlier probability are more likely outliers than not."""
    return (probability >= OUTLIER_PROBABILITY) | (probability <= -OUTLIER_PROBABILITY)


def weigh_samples(
    design: Design, stored: Stored, user_weights: np.ndarray | None, rates: Rates
) -> RobustWeights:
    """Weights for fitting `design`, from judging against a model that follows each shell.

    `user_weights` is (volumes, voxels). A sample that is not finite gets no weight.
    """
    judgement = judge_samples(shell_model(design), stored, user_weights, rates)
    if len(design.table.shells) > 2:
        _keep_balance(design.table.shells, judgement.weights, user_weights)
    return _unless_too_few(design.matrix, stored, user_weights, judgement)


def robust_weights(matrix: np.ndarray, observations: Observations, rates: Rates) -> RobustWeights:
    """Weights for fitting any log-linear `matrix`, from judging against that same model."""
    stored = Stored(observations.signal * observations.unit)
    judgement = judge_samples(matrix, stored, observations.sample_weights, rates)
    return _unless_too_few(matrix, stored, observations.sample_weights, judgement)


def _keep_balance(
    shells: list[Shell], weights: np.ndarray, user_weights: np.ndarray | None
) -> None:
    """Hand the weight that a shell lost to its other samples, in place.

    No tensor fits every shell, so one that lost weight would pull less and MD would shift.
    """
    for shell in shells:
        left = weights[shell]
        given = left > 0 if user_weights is None else user_weights[shell] * (left > 0)
        gain = given.sum(axis=0) / np.maximum(left.sum(axis=0), 1e-300)
        weights[shell] = left * np.minimum(gain, MOST_GAIN)


def _unless_too_few(
    matrix: np.ndarray, stored: Stored, user_weights: np.ndarray | None, judgement: Judgement
) -> RobustWeights:
    """Give all their samples back to the voxels that would be left unable to fit `matrix`."""
    weights, probability = judgement.weights, judgement.probability
    columns = matrix.shape[-1]
    fell_back = judgement.lost > len(weights) - columns - LEAST_SPARE_SAMPLES
    fell_back |= np.isnan(judgement.variance)
    unsure = np.flatnonzero(~fell_back & (judgement.lost > _always_spare(matrix)))
    kept = ~is_outlier(probability[:, unsure]) & (weights[:, unsure] > 0)
    fell_back[unsure] = ~is_determined(matrix if matrix.ndim == 2 else matrix[unsure], kept)
    if (voxels := np.flatnonzero(fell_back)).size:
        given = 1 if user_weights is None else user_weights[:, voxels]
        weights[:, voxels] = np.where(np.isfinite(stored.take(voxels).signal()), given, 0)
        probability[:, voxels] = 0
    return RobustWeights(weights, probability, fell_back)


def _always_spare(matrix: np.ndarray) -> int:
    """How many samples a voxel can lose, whichever they are, and still have a determined fit.

    No prediction's variance exceeds 1 / (1 − the leverage lost). A sample with all the leverage
    does not count: it is never rejected, and the voxel fails anyway if it is absent.
    """
    if matrix.ndim > 2:
        return 0
    leverage = np.sort(np.square(np.linalg.qr(matrix)[0]).sum(axis=1))[::-1]
    return int(np.searchsorted(np.cumsum(leverage[leverage < 1 - 1e-6]), 1 - 1 / VARIANCE_LIMIT))
