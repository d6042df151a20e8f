"""Hand the voxels whose linear fit breaks the model's constraint to that model's solver."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.model import tensors
from dtifit_psd.model.design import TENSOR_COLUMNS, Design
from dtifit_psd.model.least_squares import LinearFit
from dtifit_psd.model.settings import FitSettings
from dtifit_psd.model.status import Status
from dtifit_psd.solver import symmetric as sym
from dtifit_psd.solver.dispatch import solve_packed
from dtifit_psd.solver.solution import Outcome


@dataclass
class Estimate:
    """Voxels run along the last axis of every field."""

    coefficients: np.ndarray  # NaN where the voxel could not be fitted
    unconstrained: np.ndarray  # the tensor before the constraint
    iterations: np.ndarray
    gap: np.ndarray  # relative, as `tol` is
    status: np.ndarray
    doubt: np.ndarray | None = None  # (volumes, voxels), from a robust fit


def _as_fitted(linear: LinearFit) -> Estimate:
    """The estimate before any constraint. It shares the fit's array of coefficients."""
    coefficients, count = linear.coefficients, linear.coefficients.shape[1]
    blanks = np.zeros(count, np.int32), np.zeros(count), np.zeros(count, np.uint8)
    return Estimate(coefficients, coefficients[TENSOR_COLUMNS].copy(), *blanks)


def _move(linear: LinearFit, voxels: np.ndarray, constrained: np.ndarray) -> None:
    """Set these voxels' constrained coefficients, (voxels, m), and let the free ones follow."""
    before, free_count = linear.coefficients.take(voxels, axis=1), linear.coupling.shape[1]
    change = constrained - before[free_count:].T
    free = before[:free_count] - sym.apply(sym.select(linear.coupling, voxels), change).T
    for row, values in zip(linear.coefficients, (*free, *constrained.T), strict=True):
        row[voxels] = values


def constrain(linear: LinearFit, floor: np.ndarray, settings: FitSettings) -> Estimate:
    """The tensor model's least-squares optimum subject to X ⪰ floor, which is (6, 1) or
    (6, voxels). The coefficients of `linear` are changed in place."""
    estimate = _as_fitted(linear)
    if not settings.constrained:
        return estimate
    excess = estimate.unconstrained - floor
    active = np.flatnonzero(~tensors.is_definite(excess) & np.isfinite(excess[0]))
    if not active.size:
        return estimate

    operators, before = sym.select(linear.operators, active), excess.take(active, axis=1).T.copy()
    targets = sym.apply(operators, before)
    answers = solve_packed(operators, targets, settings.solver_settings)
    if (singular := answers.outcome == Outcome.BAD_OPERATOR).any():
        answers.x[singular] = sym.clip_eigenvalues(before[singular])

    _move(linear, active, answers.x + sym.select(floor.T, active))
    estimate.iterations[active] = answers.iterations
    scale = np.maximum(np.einsum("vi,vi->v", before, targets), 1e-300)
    estimate.gap[active] = np.where(singular, 1, np.minimum(answers.gap / scale, 1))
    uncertified = Status.UNCERTIFIED.where(~answers.certified)
    estimate.status[active] = uncertified | np.uint8(Status.CONSTRAINED)
    return estimate


def constrain_model(linear: LinearFit, floor: np.ndarray, design: Design) -> Estimate:
    """As `constrain`, for either model. `linear` has the design's `constrained_count`."""
    settings = design.settings
    if not (design.has_quartic and settings.constrained):
        return constrain(linear, floor, settings)
    # Its tables take milliseconds to build, which a tensor fit is spared.
    from dtifit_psd.model.kurtosis.constraint import BOUND_FACTORS, constrain_kurtosis

    estimate = _as_fitted(linear)
    fitted = linear.coefficients[-design.constrained_count :].T.copy()
    slope = BOUND_FACTORS[settings.kurtosis_bound] / design.table.bvals.max()
    answers = constrain_kurtosis(
        linear.operators, fitted, floor.T, slope, settings.tol, settings.max_iter
    )
    moved = np.flatnonzero(answers.moved)
    _move(linear, moved, answers.x[moved])
    estimate.iterations[moved] = answers.iterations[moved]
    estimate.gap[moved] = answers.gap[moved]
    uncertified = Status.UNCERTIFIED.where(~answers.certified[moved])
    estimate.status[moved] = uncertified | np.uint8(Status.CONSTRAINED)
    return estimate
