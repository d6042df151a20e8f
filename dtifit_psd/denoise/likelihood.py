"""From a chunk's fit to what the denoisers need of it, and from their result back to a fit.

Near its optimum, a voxel's likelihood is Gaussian: its mean is the unconstrained fit, and its
precision is JᵀWJ over the noise's variance, for the model's Jacobian J and the samples' weights W.
"""

import numpy as np

from dtifit_psd.denoise.field import BASIS, LOG_S0, TENSOR, Gaussian, as_matrices, as_triangles
from dtifit_psd.fitting.chunk import Chunk
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.estimators import Unconstrained
from dtifit_psd.fitting.least_squares import LinearFit
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.tensors import LOG_S0_COLUMN, TENSOR_COLUMNS
from dtifit_psd.fitting.voxel_fit import VoxelFit, finish
from dtifit_psd.uncertainty import precision
from dtifit_psd.uncertainty.residuals import Residuals, predicted_signal

NOISE_EXAMPLES = 3


def _to_fitted(distortion: np.ndarray | None) -> np.ndarray:
    """The matrices (voxels or 1, 7, 7) from a field's parameters to those that were fitted."""
    tensor = BASIS[None]
    if distortion is not None:
        tensor = precision.congruence_matrices(distortion.mT) @ BASIS
    matrices = np.zeros((len(tensor), 7, 7))
    matrices[:, LOG_S0, LOG_S0], matrices[:, TENSOR, TENSOR] = 1, tensor
    return matrices


def _signal_patterns(design: Design) -> np.ndarray:
    """Orthonormal patterns (volumes, 7) that span all that a fit responds to.

    The first two change S0 and MD, and the rest change the shape. None depends on the frame.
    """
    span = np.linalg.qr(precision.parameter_columns(design))[0]
    volumes = np.arange(1.0, len(span) + 1)
    arbitrary = np.cos(np.outer(volumes**2, np.arange(1, 6)))
    wanted = np.column_stack([np.ones(len(span)), design.table.bvals, arbitrary])
    patterns, triangle = np.linalg.qr(span.T @ wanted)
    return span @ (patterns * np.where(triangle.diagonal() < 0, -1, 1))


def _noise_scores(fit: VoxelFit, residuals: Residuals, predicted: np.ndarray) -> np.ndarray:
    """Right-hand sides (examples, 7, voxels) of the normal equations, for scans of noise alone.

    Each pattern takes its amplitudes from a residual volume, so that neighbours share as much of
    this noise as of the real one. The examples' shapes use every such volume about equally.
    """
    columns, patterns = precision.parameter_columns(fit.design), _signal_patterns(fit.design)
    groups = min(len(residuals.values), 5 * NOISE_EXAMPLES)
    amplitudes = np.stack([residuals.values[first::groups].sum(axis=0) for first in range(groups)])
    turns = (5 * np.arange(NOISE_EXAMPLES)[:, None] + np.arange(7)) % groups
    return np.stack([columns.T @ (patterns @ amplitudes[turn] * predicted) for turn in turns])


def likelihood_rows(fit: VoxelFit, residuals: Residuals) -> dict[str, np.ndarray]:
    """Rows over the chunk's voxels, in the field's parameters.

    `mean` is the unconstrained fit, NaN where that failed. `precision` and `scores` are for noise
    of one `unit`, the intensity that the voxel's fit counts as 1.
    """
    design, unit, estimate = fit.design, fit.unit, fit.estimate
    predicted, b = predicted_signal(fit), precision.typical_b(design)
    unit_precision = precision.unit_precision(fit, predicted)

    log_s0 = np.log(unit)
    # The constraint moved the tensor by Δ, and so ln S0 by −coupling·Δ, which is undone here.
    if design.fits_s0:
        moved = b * (estimate.coefficients[TENSOR_COLUMNS] - estimate.unconstrained)
        coupling = unit_precision[:, LOG_S0, TENSOR] / unit_precision[:, :1, LOG_S0]
        log_s0 += estimate.coefficients[LOG_S0_COLUMN] + np.vecdot(coupling, moved.T)
    mean = np.vstack([log_s0, b * BASIS.T @ fit.chunk.undistorted(estimate.unconstrained)])

    to_fitted = _to_fitted(fit.chunk.distortion)
    scores = _noise_scores(fit, residuals, predicted).T
    scores = (to_fitted.mT @ scores).T.reshape(-1, len(unit))
    return {
        "mean": np.where(fit.fitted, mean, np.nan),
        "precision": as_triangles(to_fitted.mT @ unit_precision @ to_fitted),
        "scores": scores.astype(np.float32),
    }


def denoised_fit(
    posterior: Gaussian,
    unit: np.ndarray,
    design: Design,
    stored: Stored,
    weights: np.ndarray | None,
    grad_dev: np.ndarray | None,
) -> VoxelFit:
    """Constrain and finish a denoiser's `posterior` as if it were the samples' least squares."""
    chunk = Chunk(design, stored, weights, grad_dev)
    b, to_fitted = precision.typical_b(design), _to_fitted(chunk.distortion)
    coefficients = np.einsum("...ij,j...->i...", to_fitted, posterior.mean, order="C")
    coefficients[LOG_S0] -= np.log(unit)
    coefficients[TENSOR] /= b
    from_fitted = np.linalg.inv(to_fitted)
    operators, coupling = precision.eliminate_s0(
        from_fitted.mT @ as_matrices(posterior.precision) @ from_fitted
    )
    coupling = b * coupling[:, None, :]
    if not design.fits_s0:  # a measured S0 stays as it was measured
        coefficients, coupling = coefficients[TENSOR], coupling[:, :0]
    linear = LinearFit(coefficients, (operators + operators.mT) / 2, coupling, None)
    unconstrained = Unconstrained(linear, unit, np.zeros(len(unit), bool))
    return finish(chunk, unconstrained, design.model.constrain(linear, chunk.floor))
