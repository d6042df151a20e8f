"""How well a voxel's samples determine its unconstrained fit, under the estimator in use.

The parameters are ln S0, any others of the model, and last the tensor's orthonormal coordinates.
Powers of `typical_b` make them pure numbers of about one size.
"""

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.uncertainty.residuals import sample_weights

RIDGE = 1e-11  # chosen, of a matrix's trace; it keeps that invertible whatever samples are lost


def typical_b(design: Design) -> float:
    """The mean b of the weighted volumes, in s/mm²."""
    return float(design.table.bvals[~design.reference].mean())


def parameter_scales(design: Design) -> np.ndarray:
    """Each parameter but ln S0, over its coefficient."""
    powers = np.zeros(design.matrix.shape[1] - int(design.fits_s0))
    powers[design.constrained_columns], powers[-TENSOR_SIZE:] = design.model.further_power, 1
    return typical_b(design) ** powers


def parameter_columns(design: Design, coefficients: np.ndarray | None = None) -> np.ndarray:
    """The log signal's Jacobian at `coefficients`, for those parameters: (..., volumes, any)."""
    matrix = design.matrix
    jacobian = matrix if coefficients is None else design.model.linearise(matrix, coefficients)
    others = jacobian[..., int(design.fits_s0) :] / parameter_scales(design)
    return np.concatenate([np.ones_like(others[..., :1]), others], -1)


def weighted_products(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Σᵢ wᵢ lᵢ rᵢᵀ for each voxel, (voxels, parameters, parameters), kept invertible."""
    if left.ndim == 2:
        products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
        sums = (weights.T @ products).reshape(-1, left.shape[1], left.shape[1])
    else:
        sums = (left * weights.T[..., None]).mT @ right
    diagonal = np.einsum("vii->vi", sums)  # a view
    diagonal += RIDGE * diagonal.sum(axis=1, keepdims=True)
    return sums


def unit_precision(fit: VoxelFit, predicted: np.ndarray) -> np.ndarray:
    """The parameters' inverse covariance in each voxel, for noise of 1 in the voxel's unit.

    It is in the fitted coordinates, which a gradient field distorts. `predicted` is from
    `residuals.predicted_signal`.
    """
    settings = fit.design.settings
    columns = parameter_columns(fit.design, np.where(fit.fitted, fit.estimate.coefficients, 0))
    weights = sample_weights(fit)
    weights = np.ones_like(predicted) if weights is None else np.where(fit.fitted, weights, 1)
    information = weights * predicted**2  # each log sample's inverse variance
    if settings.method != "ols" and fit.design.fits_s0:
        return weighted_products(columns, information, columns)

    # Any other estimator sets Σᵢ wᵢ zᵢ (residual)ᵢ to zero for its own w and z: a sandwich.
    instruments = columns.copy()
    if not fit.design.fits_s0:
        instruments[..., 0] = fit.design.reference
    used, spread = information, information
    if settings.method == "ols":
        used, spread = weights, weights / predicted**2
    bread = weighted_products(instruments, used, columns)
    meat = weighted_products(instruments, spread, instruments)
    precision = bread.mT @ np.linalg.solve(meat, bread)
    return (precision + precision.mT) / 2


def eliminate_s0(precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The precision of the other parameters alone, and their coupling to ln S0.

    Moving them by Δ moves the best ln S0 by −coupling·Δ.
    """
    coupling = precision[:, 0, 1:] / precision[:, :1, 0]
    return precision[:, 1:, 1:] - precision[:, 1:, :1] * coupling[:, None, :], coupling


def congruence_matrices(transforms: np.ndarray) -> np.ndarray:
    """For each A of `transforms` (voxels, 3, 3), the (6, 6) matrix of the map X ↦ AXAᵀ."""
    basis = sym.unpack(np.eye(6)).reshape(6, 9)
    both_sides = transforms[:, :, None, :, None] * transforms[:, None, :, None, :]
    return basis @ both_sides.reshape(-1, 9, 9) @ basis.T
