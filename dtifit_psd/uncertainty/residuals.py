"""What is left of a voxel's samples when all that could be tissue has been fitted away.

On several shells the tensor's own misfit would pass for noise, so each shell is fitted by itself.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.quartics import orthonormal_monomials_at
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.gradients.conditioning import SINGULAR_CONDITION, condition_number
from dtifit_psd.gradients.directions import outer_products, tensor_design
from dtifit_psd.gradients.table import GradientTable

# Degrees of freedom. Higher shells lie nearer the noise floor, and references also differ by
# pulsation and drift, so each is used only while those before it give too few.
AMPLE_FREEDOM, SCANT_FREEDOM = 5, 3
QUARTIC_VOLUMES = 20  # a shell this large can spare 15 columns, which also follow crossing fibres
QUARTIC_CONDITION = 30.0
LOG_SIGNAL_RANGE = (-7.0, 2.0)  # in the voxel's unit; in pure noise a prediction can run wild


class VolumeGroup(NamedTuple):
    """Volumes that are fitted together, and the columns that describe them."""

    volumes: np.ndarray
    matrix: np.ndarray

    @property
    def freedom(self) -> int:
        return len(self.volumes) - self.matrix.shape[1]


class Residuals(NamedTuple):
    """Of a chunk. Intensities are in each voxel's own unit, `fit.unit`."""

    values: np.ndarray  # (volumes in the groups, voxels), times the root of their weights
    freedom: np.ndarray  # (voxels,); 0 where nothing is left over
    signal: np.ndarray  # (voxels,): the mean of the fitted signal in those volumes


def _shell_group(table: GradientTable, volumes: np.ndarray) -> VolumeGroup | None:
    directions = table.bvecs[volumes]
    if len(volumes) >= QUARTIC_VOLUMES:
        quartic = orthonormal_monomials_at(directions)
        if condition_number(quartic) < QUARTIC_CONDITION:
            return VolumeGroup(volumes, quartic)
    quadratic = outer_products(directions)
    if len(volumes) > 6 and condition_number(quadratic) < SINGULAR_CONDITION:
        return VolumeGroup(volumes, quadratic)
    return None


def volume_groups(table: GradientTable) -> list[VolumeGroup]:
    """The groups whose residuals measure the noise. Empty if the scan has no sample to spare."""
    groups: list[VolumeGroup] = []

    def freedom() -> int:
        return sum(group.freedom for group in groups)

    for shell in table.weighted_shells:
        if freedom() < AMPLE_FREEDOM and (group := _shell_group(table, shell.volumes)):
            groups.append(group)
    references = np.flatnonzero(table.reference)
    if freedom() < SCANT_FREEDOM and len(references) > 1:
        groups.append(VolumeGroup(references, np.ones((len(references), 1))))
    if not groups and len(table.bvals) > 7:  # no shell stands alone, so one tensor serves them all
        matrix = tensor_design(table.bvals / table.bvals.max(), table.bvecs)
        groups.append(VolumeGroup(np.arange(len(matrix)), matrix))
    return groups


def sample_weights(fit: VoxelFit) -> np.ndarray | None:
    """Each sample's precision relative to a typical one's, (volumes, voxels); None for all ones.

    That is the user's weights, scaled to a mean of 1 over the samples kept, times the
    probability that the sample is no outlier. A resampled volume has less noise than it was
    acquired with, and so more weight.
    """
    weights, outlier_probability = None, fit.estimate.outlier_probability
    if (final_weights := fit.observations.sample_weights) is not None:
        weights = (final_weights > 0) * (1.0 if fit.chunk.weights is None else fit.chunk.weights)
        weights = weights * (np.count_nonzero(weights, axis=0) / weights.sum(axis=0))
    if (noise_left := fit.design.table.noise_left) is not None:
        weights = (np.ones(len(fit.fitted)) if weights is None else weights) / noise_left[:, None]
    if outlier_probability is None:
        return weights
    return (1 - np.abs(outlier_probability, dtype=float)) * (1 if weights is None else weights)


def predicted_signal(fit: VoxelFit, volumes: slice | np.ndarray = slice(None)) -> np.ndarray:
    """(volumes, voxels), in each voxel's unit, and 1 where the fit failed."""
    coefficients = np.where(fit.fitted, fit.estimate.coefficients, 0)
    log_signal = fit.design.model.log_signal(fit.design.matrix[volumes], coefficients)
    return np.exp(log_signal.clip(*LOG_SIGNAL_RANGE, out=log_signal), out=log_signal)


def _fitted_signal(
    signal: np.ndarray, predicted: np.ndarray, group: VolumeGroup, weights: np.ndarray | None
) -> np.ndarray:
    """The `predicted` signal, times whichever function of the group's columns fits best.

    That fit is linear and needs no logarithm, so zeros and the noise floor cannot derail it.
    """
    if group.matrix.shape[1] == 1:
        weights = np.ones_like(signal) if weights is None else weights
        return np.broadcast_to((signal * weights).sum(axis=0) / weights.sum(axis=0), signal.shape)
    linear = weighted_fit(group.matrix, signal / predicted - 1, predicted**2, weights)
    return predicted * (1 + group.matrix @ linear.coefficients)


def shell_residuals(fit: VoxelFit, predicted: np.ndarray | None = None) -> Residuals:
    """The residuals of the signal itself, in which the noise is the same for every sample.

    `predicted` is its `predicted_signal`, if that is at hand.
    """
    observations, all_weights = fit.observations, sample_weights(fit)
    outlier_probability = fit.estimate.outlier_probability
    values, freedom, signal = [], np.zeros(len(fit.fitted)), np.zeros(len(fit.fitted))
    for group in volume_groups(fit.design.table):
        weights = None if all_weights is None else all_weights[group.volumes]
        rows, measured = group.volumes, observations.signal[group.volumes]
        start = predicted_signal(fit, rows) if predicted is None else predicted[rows]
        fitted = _fitted_signal(measured, start, group, weights)
        residuals = measured - fitted
        spare = np.full(len(freedom), float(group.freedom))
        if weights is not None:
            residuals *= np.sqrt(weights)
            lost = 0 if outlier_probability is None else np.abs(outlier_probability[group.volumes])
            spare -= np.where(weights > 0, lost, 1).sum(axis=0)
        usable = fit.fitted & (spare > 0.5) & np.isfinite(residuals.sum(axis=0))
        residuals[:, ~usable] = 0
        values.append(residuals)
        freedom += np.where(usable, spare, 0)
        signal += np.where(usable, spare * fitted.mean(axis=0), 0)
    return Residuals(np.concatenate(values), freedom, signal / np.maximum(freedom, 0.5))
