"""Weighted, unconstrained least squares in every voxel. kernel/c/least_squares.h is its twin.

The design's last m columns are those that a constraint will act on: by default the tensor's six.
Those before them are free.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.gradients.conditioning import VARIANCE_LIMIT
from dtifit_psd.kernel import library, routines
from dtifit_psd.solver import symmetric as sym

# Chosen, of a voxel's largest weight. It keeps background from collapsing to a single sample.
LEAST_WEIGHT = 1e-10


class LinearFit(NamedTuple):
    """`operators` and `coupling` have one entry in all where every voxel has the same weights."""

    coefficients: np.ndarray  # (columns, voxels); NaN where the normal equations are singular
    operators: np.ndarray  # (voxels, m, m): the solver's M, with the free columns eliminated
    coupling: np.ndarray  # (voxels, free, m): moving the others by Δ moves them by −coupling·Δ
    variance: np.ndarray | None  # (volumes, voxels): aᵢᵀ(AᵀWA)⁻¹aᵢ, on request

    def move(self, voxels: np.ndarray, constrained: np.ndarray) -> None:
        """Set these voxels' constrained coefficients, (voxels, m), and let the free ones follow."""
        before, free_count = self.coefficients.take(voxels, axis=1), self.coupling.shape[1]
        change = constrained - before[free_count:].T
        free = before[:free_count] - sym.apply(sym.select(self.coupling, voxels), change).T
        for row, values in zip(self.coefficients, (*free, *constrained.T), strict=True):
            row[voxels] = values


def predict(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The log signal (volumes, voxels), from one matrix or one for each voxel."""
    if matrix.ndim == 2:
        return matrix @ coefficients
    return np.einsum("vnp,pv->nv", matrix, coefficients)


def select_voxels(weights: np.ndarray | None, voxels: np.ndarray) -> np.ndarray | None:
    """Some voxels' weights, from (volumes, voxels) or from None, which stands for all ones."""
    return None if weights is None else weights.take(voxels, axis=1)


def predicted_weights(
    log_signal: np.ndarray, sample_weights: np.ndarray | None, least: np.ndarray
) -> np.ndarray:
    """The predicted signal squared, relative to the largest among the samples that count."""
    counted = True if sample_weights is None else sample_weights > 0
    peak = log_signal.max(axis=0, where=counted, initial=-np.inf)
    return np.exp(np.clip(2 * (log_signal - peak), np.log(least), 0))


def weighted_fit(
    matrix: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray | None = None,
    sample_weights: np.ndarray | None = None,
    reweightings: int = 0,
    least_weight: np.ndarray | float = LEAST_WEIGHT,
    with_variance: bool = False,
    constrained_columns: int = TENSOR_SIZE,
) -> LinearFit:
    """Fit `response` by least squares, with each sample's `weights` times its `sample_weights`.

    Then fit again `reweightings` times, with the predicted signal squared in place of `weights`,
    but no less than `least_weight` of the voxel's largest. `matrix` is (volumes, columns), or one
    such for each voxel. The other arrays are (volumes, voxels), and None means all ones.
    """
    free = matrix.shape[-1] - constrained_columns
    if weights is None:
        voxels_share_weights = sample_weights is None and not reweightings
        if voxels_share_weights and matrix.ndim == 2 and not with_variance:
            inverse, operators, coupling = _invert((matrix.T @ matrix)[None], free)
            return LinearFit(inverse[0] @ matrix.T @ response, operators, coupling, None)
        weights = np.ones_like(response)
    least = np.broadcast_to(least_weight, response.shape[1])
    if library.active() and matrix.ndim == 2 and matrix.shape[1] <= routines.MAX_COLUMNS:
        options = reweightings, least, with_variance, constrained_columns
        fields = routines.weighted_fit(matrix, response, weights, sample_weights, *options)
        return LinearFit(*fields)

    for remaining in range(reweightings, -1, -1):
        combined = weights if sample_weights is None else weights * sample_weights
        weighted = matrix.mT * combined.T[:, None, :]
        inverse, operators, coupling = _invert(weighted @ matrix, free)
        coefficients = np.einsum("vpq,vq->pv", inverse, np.vecdot(weighted, response.T[:, None]))
        # One step of refinement wins back what multiplying by an inverse loses.
        error = np.vecdot(weighted, (response - predict(matrix, coefficients)).T[:, None])
        coefficients += np.einsum("vpq,vq->pv", inverse, error)
        if remaining:
            weights = predicted_weights(predict(matrix, coefficients), sample_weights, least)
    variance = np.vecdot(matrix @ inverse, matrix).T if with_variance else None
    return LinearFit(coefficients, operators, coupling, variance)


@np.errstate(all="ignore")
def _invert(normal: np.ndarray, free: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Jordan elimination, which passes through the Schur complement on its way."""
    columns = normal.shape[-1]
    work = np.concatenate([normal, np.broadcast_to(np.eye(columns), normal.shape)], axis=-1)
    for k in range(columns):
        if k == free:
            reduced = work[:, :, free:columns].copy()
        pivot = np.where(work[:, k, k] > 1e-14 * normal[:, k, k], work[:, k, k], np.nan)
        row = work[:, k] / pivot[:, None]
        work -= work[:, :, k, None] * row[:, None, :]
        work[:, k] = row
    operators = reduced[:, free:]
    return work[:, :, columns:], (operators + operators.mT) / 2, reduced[:, :free]


def is_determined(matrix: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Whether the `kept` samples of each voxel still pin down what the others would have been.

    `matrix` is as for `weighted_fit`, and `kept` is boolean (volumes, voxels).
    """
    determined = np.asarray(kept.all(axis=0))
    if (partial := np.flatnonzero(~determined)).size:
        weights = kept[:, partial].astype(np.float64)
        own = matrix if matrix.ndim == 2 else matrix[partial]
        variance = weighted_fit(own, weights, weights, with_variance=True).variance
        assert variance is not None
        determined[partial] = variance.max(axis=0) <= VARIANCE_LIMIT
    return determined
