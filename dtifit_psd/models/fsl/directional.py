"""FSL's `--kurtdir`: a kurtosis term along each eigenvector of the `--kurt` fit.

With cᵢ the cosine between the gradient and eigenvector i, the model is
ln S = ln S0 − b·Σcᵢ²λᵢ + b²·Σcᵢ²qᵢ/6, and the kurtosis along that eigenvector is qᵢ/λᵢ². A Gaussian
prior of unit width pulls each kurtosis towards zero. Unlike FSL's, these λᵢ stay above the floor.
"""

from itertools import product

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.least_squares import LinearFit, predict, weighted_fit
from dtifit_psd.fitting.tensors import LOG_S0_COLUMN
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.models.fsl import DIRECTIONAL_MAPS
from dtifit_psd.solver import symmetric as sym

ROUNDS = 2  # the prior depends on the eigenvalues and the noise, which each round updates
TERM_COLUMNS, EIGENVALUE_COLUMNS = slice(1, 4), slice(4, 7)


def effective_bvals(table: GradientTable, distortion: np.ndarray | None) -> np.ndarray:
    """(volumes, voxels or 1), where each voxel's gradients are distortion @ g."""
    if distortion is None:
        return table.bvals[:, None]
    stretch = ((distortion @ table.bvecs.T) ** 2).sum(axis=1).T
    return table.bvals[:, None] * np.where(stretch > 0, stretch, 1)


def _design(fit: VoxelFit, evecs: np.ndarray) -> np.ndarray:
    """(voxels, volumes, 7), for ln S0, the three q and the three λ."""
    table = fit.design.table
    distortion = fit.chunk.distortion
    axes = evecs.T if distortion is None else distortion.mT @ evecs.T
    weighting = table.bvals[:, None] * (table.bvecs @ axes) ** 2  # b·cᵢ²
    bending = weighting * effective_bvals(table, distortion).T[..., None] / 6
    return np.concatenate([np.ones_like(weighting[..., :1]), bending, -weighting], axis=-1)


def _above_floor(linear: LinearFit, floor: float) -> np.ndarray:
    """The best coefficients (7, voxels) with each λ ≥ floor, from every choice of those held."""
    coefficients = linear.coefficients.copy()
    voxels = np.flatnonzero((coefficients[EIGENVALUE_COLUMNS] < floor).any(axis=0))
    operators, excess = linear.operators[voxels], coefficients[EIGENVALUE_COLUMNS, voxels].T - floor
    best, least_cost = np.zeros_like(excess), np.full(len(voxels), np.inf)
    for is_free in map(np.array, product((False, True), repeat=3)):
        system = np.where(np.outer(is_free, is_free), operators, np.eye(3))
        trial = sym.solve_each(system, sym.apply(operators, excess) * is_free)
        cost = np.vecdot(trial - excess, sym.apply(operators, trial - excess))
        better = (trial >= 0).all(axis=1) & (cost < least_cost)
        best[better], least_cost[better] = trial[better], cost[better]
    followers = slice(EIGENVALUE_COLUMNS.start)
    coefficients[followers, voxels] -= sym.apply(linear.coupling[voxels], best - excess).T
    coefficients[EIGENVALUE_COLUMNS, voxels] = best.T + floor
    return coefficients


def directional_maps(
    fit: VoxelFit, evals: np.ndarray, evecs: np.ndarray, sse: np.ndarray
) -> dict[str, np.ndarray]:
    """Refit a `--kurt` fit along its eigenvectors, and return the maps that this replaces or adds.

    `evals` (3, voxels), `evecs` (3, 3, voxels) and `sse` (voxels,) are that fit's. Its tensor and
    vectors stay, and so does its order of eigenvalues. The maps are NaN where it failed.
    """
    observations, settings = fit.observations, fit.design.settings
    design, log_signal = _design(fit, evecs), observations.log_signal
    weights = observations.sample_weights
    if weights is None:
        weights = np.ones_like(log_signal)
    # The prior is three more samples, which say that each q is zero. FSL's sse counts them.
    prior_rows = np.broadcast_to(np.eye(7)[TERM_COLUMNS], (len(design), 3, 7))
    matrix = np.concatenate([design, prior_rows], axis=1)
    response = np.vstack([log_signal, np.zeros_like(evals)])
    floor = settings.min_eigenvalue if settings.constrained else -np.inf
    for _ in range(ROUNDS):
        variance = sse / (np.count_nonzero(weights, axis=0) - 1)
        every_weight = np.vstack([weights, variance / np.maximum(evals**4, 1e-100)])
        linear = weighted_fit(matrix, response, every_weight, constrained_columns=3)
        coefficients = _above_floor(linear, floor)
        evals = coefficients[EIGENVALUE_COLUMNS]
        sse = (every_weight * (response - predict(matrix, coefficients)) ** 2).sum(axis=0)
    kurtosis = np.where(evals > floor, coefficients[TERM_COLUMNS] / evals**2, 0)
    s0 = np.exp(coefficients[LOG_S0_COLUMN]) * observations.unit
    diagonal = sym.pack(evals.T[:, :, None] * np.eye(3)).T
    return {
        "FA": fit.design.model.conventions.reported_fa(
            tensors.fractional_anisotropy(diagonal), diagonal
        ),
        "MD": evals.mean(axis=0),
        "MO": tensors.mode(evals),
        "S0": np.maximum(s0, observations.least_s0),
        "sse": sse,
        **dict(zip(("L1", "L2", "L3"), evals, strict=True)),
        **dict(zip(DIRECTIONAL_MAPS, kurtosis, strict=True)),
    }
