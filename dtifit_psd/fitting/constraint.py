"""Hand the voxels whose linear fit breaks the model's constraint to that model's solver."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.design import TENSOR_COLUMNS, Design
from dtifit_psd.fitting.least_squares import LinearFit
from dtifit_psd.fitting.status import Status
from dtifit_psd.models.settings import FitSettings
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
    # From a robust fit: (volumes, voxels), and negative for a sample that is too low.
    outlier_probability: np.ndarray | None = None

    @property
    def succeeded(self) -> np.ndarray:
        """A voxel's tensor is finite or not as a whole, so one coefficient tells."""
        return np.isfinite(self.coefficients[TENSOR_COLUMNS][-1])


def _as_fitted(linear: LinearFit) -> Estimate:
    """The estimate before any constraint. It shares the fit's array of coefficients."""
    coefficients, count = linear.coefficients, linear.coefficients.shape[1]
    return Estimate(
        coefficients,
        unconstrained=coefficients[TENSOR_COLUMNS].copy(),
        iterations=np.zeros(count, np.int32),
        gap=np.zeros(count),
        status=np.zeros(count, np.uint8),
    )


def _constrained_status(certified: np.ndarray) -> np.ndarray:
    return Status.UNCERTIFIED.where(~certified) | np.uint8(Status.CONSTRAINED)


def _move(linear: LinearFit, voxels: np.ndarray, constrained: np.ndarray) -> None:
    """Set these voxels' constrained coefficients, (voxels, m), and let the free ones follow."""
    before, free_count = linear.coefficients.take(voxels, axis=1), linear.coupling.shape[1]
    change = constrained - before[free_count:].T
    free = before[:free_count] - sym.apply(sym.select(linear.coupling, voxels), change).T
    for row, values in zip(linear.coefficients, (*free, *constrained.T), strict=True):
        row[voxels] = values


def constrain(linear: LinearFit, floor: np.ndarray, settings: FitSettings) -> Estimate:
    """The tensor model's least-squares optimum subject to X ⪰ floor, by the solver of `settings`.

    `floor` is (6, 1) or (6, voxels), in mm²/s and in the coordinates that were fitted. The
    coefficients of `linear` are changed in place and shared with the result. Voxels that are above
    the floor already, or that are NaN, stay as they are.
    """
    estimate = _as_fitted(linear)
    if not settings.constrained:
        return estimate
    # The solver's cone starts at zero, so it is given each tensor's excess over the floor.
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
    estimate.status[active] = _constrained_status(answers.certified)
    return estimate


def constrain_model(linear: LinearFit, floor: np.ndarray, design: Design) -> Estimate:
    """As `constrain`, for either model. `linear` has the design's `constrained_count`."""
    settings = design.settings
    if not (design.has_quartic and settings.constrained):
        return constrain(linear, floor, settings)
    # Its tables take milliseconds to build, which a tensor fit is spared.
    from dtifit_psd.models.kurtosis.constraint import BOUND_FACTORS, constrain_kurtosis

    estimate = _as_fitted(linear)
    fitted = linear.coefficients[design.constrained_columns].T.copy()
    slope = BOUND_FACTORS[settings.kurtosis_bound] / design.table.bvals.max()
    answers = constrain_kurtosis(
        linear.operators, fitted, floor.T, slope, settings.tol, settings.max_iter
    )
    moved = np.flatnonzero(answers.moved)
    _move(linear, moved, answers.x[moved])
    estimate.iterations[moved] = answers.iterations[moved]
    estimate.gap[moved] = answers.gap[moved]
    estimate.status[moved] = _constrained_status(answers.certified[moved])
    return estimate
