"""From a chunk's fit to what the denoisers need of it, and from their result back to a fit.

Near its optimum, a voxel's likelihood is Gaussian: its mean is the unconstrained fit, and its
precision is JᵀWJ over the noise's variance, for the model's Jacobian J and the samples' weights W.
"""

from collections.abc import Iterator

import numpy as np

from dtifit_psd.denoise.field import (
    BASIS,
    FURTHER,
    LOG_S0,
    TENSOR,
    Gaussian,
    as_matrices,
    as_triangles,
)
from dtifit_psd.fitting.chunk import Chunk
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.estimators import Unconstrained
from dtifit_psd.fitting.least_squares import LinearFit, weighted_fit
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.tensors import LOG_S0_COLUMN, TENSOR_COLUMNS
from dtifit_psd.fitting.voxel_fit import VoxelFit, finish
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.uncertainty import precision
from dtifit_psd.uncertainty.residuals import Residuals, predicted_signal, sample_weights

NOISE_EXAMPLES = 3
# The posterior takes the neighbours for independent evidence, so its deviations are multiplied by
# this. Tuned on simulations of five brains, as in benchmarks/denoising.py.
WIDENING = 1.14


def to_fitted(design: Design, distortion: np.ndarray | None) -> np.ndarray:
    """The matrices (voxels or 1, parameters, parameters) from a field's to `precision`'s."""
    tensor, further = BASIS[None], design.model.further_basis(distortion)
    if distortion is not None:
        tensor = precision.congruence_matrices(distortion.mT) @ BASIS
    count = 1 + design.model.constrained_count
    matrices = np.zeros((len(tensor), count, count))
    matrices[:, LOG_S0, LOG_S0], matrices[:, TENSOR_COLUMNS, TENSOR] = 1, tensor
    matrices[:, 1 : TENSOR_COLUMNS.start, FURTHER] = further
    return matrices


def _in_basis(precisions: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """BᵀPB for each voxel's symmetric P. With one B for all, that is two large products."""
    if len(basis) > 1:
        return basis.mT @ precisions @ basis
    shape, shared = precisions.shape, basis[0]
    half = (precisions.reshape(-1, shape[2]) @ shared).reshape(shape)
    return (half.mT.reshape(-1, shape[2]) @ shared).reshape(shape)


def _signal_patterns(design: Design) -> np.ndarray:
    """Orthonormal patterns (volumes, parameters) that span all that a fit responds to.

    The first two change S0 and MD, and the rest change the shape. None depends on the frame.
    """
    span = np.linalg.qr(precision.parameter_columns(design))[0]
    volumes = np.arange(1.0, len(span) + 1)
    arbitrary = np.cos(np.outer(volumes**2, np.arange(1, span.shape[1] - 1)))
    wanted = np.column_stack([np.ones(len(span)), design.table.bvals, arbitrary])
    patterns, triangle = np.linalg.qr(span.T @ wanted)
    return span @ (patterns * np.where(triangle.diagonal() < 0, -1, 1))


def made_up_noise(design: Design, residuals: Residuals) -> Iterator[np.ndarray]:
    """Scans (volumes, voxels) of noise alone, as far as a fit responds to it.

    Each pattern takes its amplitudes from a residual volume, so that neighbours share as much of
    this noise as of the real one. The examples' shapes use every such volume about equally.
    """
    patterns = _signal_patterns(design)
    count = patterns.shape[1]
    groups = min(len(residuals.values), (count - 2) * NOISE_EXAMPLES)
    amplitudes = np.stack([residuals.values[first::groups].sum(axis=0) for first in range(groups)])
    turns = ((count - 2) * np.arange(NOISE_EXAMPLES)[:, None] + np.arange(count)) % groups
    return (patterns @ amplitudes[turn] for turn in turns)


def likelihood_rows(
    fit: VoxelFit, residuals: Residuals, predicted: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Rows over the chunk's voxels, in the field's first seven parameters.

    `mean` is the unconstrained fit, NaN where that failed. `precision` and `scores` are for noise
    of one `unit`, the intensity that the voxel's fit counts as 1. `scores` are the right-hand sides
    of the normal equations for made-up noise. A model that `denoises_samples` needs none, and
    needs the others only to tell tissue from air.
    """
    design, unit, estimate = fit.design, fit.unit, fit.estimate
    predicted = predicted_signal(fit) if predicted is None else predicted
    b = precision.typical_b(design)
    if design.model.spec.denoises_samples:
        return _tensor_alone(fit, predicted)
    basis = to_fitted(design, fit.chunk.distortion)
    unit_precision = precision.unit_precision(fit, predicted)

    log_s0 = np.log(unit)
    # The constraint moved the tensor by Δ, and so ln S0 by −coupling·Δ, which is undone here.
    if design.fits_s0:
        moved = b * (estimate.coefficients[TENSOR_COLUMNS] - estimate.unconstrained)
        coupling = unit_precision[:, LOG_S0, TENSOR] / unit_precision[:, :1, LOG_S0]
        log_s0 += estimate.coefficients[LOG_S0_COLUMN] + np.vecdot(coupling, moved.T)
    mean = np.vstack([log_s0, b * BASIS.T @ fit.chunk.undistorted(estimate.unconstrained)])

    columns = precision.parameter_columns(design)
    scores = np.stack([columns.T @ (n * predicted) for n in made_up_noise(design, residuals)])
    scores = basis[0].T @ scores if len(basis) == 1 else (basis.mT @ scores.T).T
    return {
        "mean": np.where(fit.fitted, mean, np.nan),
        "precision": as_triangles(_in_basis(unit_precision, basis)),
        "scores": scores.reshape(-1, len(unit)).astype(np.float32),
    }


def _tensor_alone(fit: VoxelFit, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """The samples' own fit without the further parameters, which would make MD much noisier."""
    columns = (precision.parameter_columns(fit.design) @ to_fitted(fit.design, None)[0])[:, :7]
    weights, given = predicted**2, sample_weights(fit)
    weights = weights if given is None else weights * np.where(fit.fitted, given, 1)
    mean = weighted_fit(columns, fit.observations.log_signal, weights).coefficients
    return {
        "mean": np.where(fit.fitted, mean, np.nan),
        "precision": as_triangles(precision.weighted_products(columns, weights, columns)),
    }


def fitted_precision(triangles: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A field's precisions as matrices in `precision`'s parameters. `basis` is `to_fitted`."""
    return _in_basis(as_matrices(triangles), np.linalg.inv(basis))


def posterior_rows(posterior: Gaussian, fit: VoxelFit, strength: float) -> np.ndarray:
    """For the error bars: the precision of the denoised `fit`, packed as by the solver.

    The posterior takes the noise's variance for `strength` times what it is. That is undone below
    1, and kept above it, where it covers the detail that is lost.
    """
    triangles = posterior.precision * (min(strength, 1) / WIDENING**2)
    return sym.pack(fitted_precision(triangles, to_fitted(fit.design, fit.chunk.distortion))).T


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
    scales, basis = precision.parameter_scales(design), to_fitted(design, chunk.distortion)
    coefficients = np.einsum("...ij,j...->i...", basis, posterior.mean, order="C")
    coefficients[LOG_S0] -= np.log(unit)
    coefficients[1:] /= scales[:, None]
    operators, coupling = precision.eliminate_s0(fitted_precision(posterior.precision, basis))
    operators *= np.outer(scales, scales) / scales[-1] ** 2
    coupling = scales * coupling[:, None, :]
    if not design.fits_s0:  # a measured S0 stays as it was measured
        coefficients, coupling = coefficients[1:], coupling[:, :0]
    linear = LinearFit(coefficients, (operators + operators.mT) / 2, coupling, None)
    unconstrained = Unconstrained(linear, unit, np.zeros(len(unit), bool))
    return finish(
        chunk, unconstrained, design.model.constrain(linear, chunk.floor, chunk.distortion)
    )
