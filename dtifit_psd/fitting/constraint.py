"""Hand the voxels whose linear fit is not a positive tensor to the solver."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.least_squares import LinearFit
from dtifit_psd.fitting.settings import EstimatorSettings
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.tensors import TENSOR_COLUMNS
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
    capped: np.ndarray | None = None  # held by a limit that no tissue reaches, if the model has one

    @property
    def succeeded(self) -> np.ndarray:
        """A voxel's tensor is finite or not as a whole, so one coefficient tells."""
        return np.isfinite(self.coefficients[TENSOR_COLUMNS][-1])

    @classmethod
    def as_fitted(cls, linear: LinearFit) -> "Estimate":
        """Before any constraint. It shares the fit's array of coefficients."""
        return cls.unsolved(linear.coefficients)

    @classmethod
    def unsolved(cls, coefficients: np.ndarray) -> "Estimate":
        count = coefficients.shape[1]
        nothing = np.zeros(count, np.int32), np.zeros(count), np.zeros(count, np.uint8)
        return cls(coefficients, coefficients[TENSOR_COLUMNS].copy(), *nothing)

    def _arrays(self) -> list[np.ndarray]:
        return [array for array in vars(self).values() if array is not None]

    def part(self, voxels: np.ndarray) -> "Estimate":
        """A copy."""
        arrays = {name: array for name, array in vars(self).items() if array is not None}
        return Estimate(**{name: array.take(voxels, axis=-1) for name, array in arrays.items()})

    def put(self, voxels: np.ndarray, part: "Estimate") -> None:
        for own, given in zip(self._arrays(), part._arrays(), strict=True):
            own[..., voxels] = given

    def note_solved(
        self, voxels: np.ndarray, iterations: np.ndarray, gap: np.ndarray, certified: np.ndarray
    ) -> None:
        self.iterations[voxels], self.gap[voxels] = iterations, gap
        self.status[voxels] = Status.UNCERTIFIED.where(~certified) | np.uint8(Status.CONSTRAINED)


def constrain(linear: LinearFit, floor: np.ndarray, settings: EstimatorSettings) -> Estimate:
    """The tensor model's least-squares optimum subject to X ⪰ floor, by the solver of `settings`.

    `floor` is (6, 1) or (6, voxels), in mm²/s and in the coordinates that were fitted. The
    coefficients of `linear` are changed in place and shared with the result. Voxels that are above
    the floor already, or that are NaN, stay as they are.
    """
    estimate = Estimate.as_fitted(linear)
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

    linear.move(active, answers.x + sym.select(floor.T, active))
    scale = np.maximum(np.einsum("vi,vi->v", before, targets), 1e-300)
    gap = np.where(singular, 1, np.minimum(answers.gap / scale, 1))
    estimate.note_solved(active, answers.iterations, gap, answers.certified)
    return estimate
