"""The kurtosis model's constraint: 0 ≤ V(g) ≤ c·D(g) in every direction g, and D ⪰ floor.

Most voxels need only V ≥ 0, so that is imposed first. The whole problem is solved where the
answer cannot be shown to satisfy the rest. An unknown x is V's 15 coefficients and then D's six.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting import quartics, tensors
from dtifit_psd.models.kurtosis.cones import CONES, is_definite
from dtifit_psd.models.kurtosis.interior import Goal, project
from dtifit_psd.solver import symmetric as sym

QUARTIC, TENSOR = slice(0, quartics.TERMS), slice(quartics.TERMS, None)
LOWER_BOUND, UPPER_BOUND, FLOOR = (cone.rows for cone in CONES)
# c times the largest b. Up to that b, the fitted signal never exceeds S0, or never rises.
BOUND_FACTORS = {"decay": 6.0, "monotone": 3.0}
# Rounding limits the gap, so this share of the move's squared length will do at any tolerance.
ATTAINABLE_GAP = 1e-7
AIM = 0.4  # of the gap allowed, which leaves room for making the answer exactly feasible
MOST_ITERATIONS = 100  # about ten are usual, so a voxel that takes these has stalled


class Constrained(NamedTuple):
    """The answers, which are feasible whether or not they are certified."""

    x: np.ndarray  # (voxels, 21)
    moved: np.ndarray  # a constraint acted
    iterations: np.ndarray
    gap: np.ndarray  # the duality gap, over the squared distance from the fit to V = 0, D = floor
    certified: np.ndarray


class _Problems:
    """A chunk's problems, and their best answers so far."""

    def __init__(
        self, operators: np.ndarray, fitted: np.ndarray, floor: np.ndarray, slope: float, goal: Goal
    ) -> None:
        self.operators, self.fitted, self.slope, self.goal = operators, fitted, slope, goal
        count = len(fitted)
        self.floor = np.broadcast_to(floor, (count, 6))
        self.to_forms = np.zeros((FLOOR.stop, fitted.shape[1]))
        self.to_forms[LOWER_BOUND, QUARTIC] = np.eye(quartics.TERMS)
        self.to_forms[UPPER_BOUND, QUARTIC] = -np.eye(quartics.TERMS)
        self.to_forms[UPPER_BOUND, TENSOR] = slope * quartics.TIMES_SQUARED_LENGTH
        self.to_forms[FLOOR, TENSOR] = slope * quartics.QUADRATIC_FORM

        excess = fitted.copy()
        excess[:, TENSOR] -= floor
        self.scale = np.sqrt(np.vecdot(excess, (operators @ excess[..., None])[..., 0]))
        # The norm of a unit change in each unknown.
        self.unit_lengths = np.sqrt(operators.diagonal(axis1=1, axis2=2))
        self.answers = Constrained(
            fitted.copy(),
            moved=np.zeros(count, bool),
            iterations=np.zeros(count, np.int32),
            gap=np.zeros(count),
            certified=np.ones(count, bool),
        )

    def forms(self, x: np.ndarray, which: np.ndarray, coefficients: int) -> np.ndarray:
        """The first coefficients of the constrained forms: V, c·D|g|² − V and c·(D − floor)."""
        forms = x @ self.to_forms[:coefficients].T
        if coefficients > FLOOR.start:
            forms[:, FLOOR] -= self.floor[which] @ self.to_forms[FLOOR, TENSOR].T
        return forms

    def is_above_floor(self) -> np.ndarray:
        return tensors.is_definite((self.answers.x[:, TENSOR] - self.floor).T)

    def solve(self, which: np.ndarray, coefficients: int) -> None:
        """Impose the constraints whose forms are the first `coefficients`, in these voxels."""
        if not which.size:
            return
        fitted, scale = self.fitted[which], self.scale[which, None]
        rows = np.zeros_like(which) if len(self.operators) == 1 else which
        to_forms = self.to_forms[:coefficients]
        aim = Goal(AIM * self.goal.absolute, AIM * self.goal.relative, self.goal.max_iter)
        forms = self.forms(fitted, which, coefficients)
        found = project(self.operators, rows, to_forms, forms / scale, aim)
        move, moments, squares = (scale * each for each in found[:3])
        moved = moments.any(axis=1)
        x = np.where(moved[:, None], self._feasible(fitted + move, squares, which), fitted)

        # The objective at x, less the dual objective at y, in a form that does not cancel.
        # ‖repair‖ is tiny, so the triangle inequality bounds it well enough.
        repair = np.vecdot(np.abs(x - fitted - move), self.unit_lengths[rows])
        gap = np.vecdot(moments, self.forms(x, which, coefficients)) + repair**2 / 2
        distance = np.vecdot(moments @ to_forms, move)
        allowed = np.maximum(self.goal.absolute * scale[:, 0] ** 2, self.goal.relative * distance)

        answers = self.answers
        answers.x[which], answers.moved[which] = x, moved
        answers.iterations[which] += found.iterations
        answers.gap[which] = np.fmin(np.abs(gap) / scale[:, 0] ** 2, 1)
        answers.certified[which] = np.abs(gap) <= allowed

    def _feasible(self, x: np.ndarray, squares: np.ndarray, which: np.ndarray) -> np.ndarray:
        """An iterate meets the constraints only in the limit. So take V from its Gram matrix,
        and raise D by as much as the other forms could fall short of theirs."""
        x[:, QUARTIC] = squares[:, LOWER_BOUND]
        if squares.shape[1] > LOWER_BOUND.stop:
            error = np.abs(self.forms(x, which, FLOOR.stop) - squares)
            shortfall = np.maximum(error[:, UPPER_BOUND].sum(axis=1), error[:, FLOOR].sum(axis=1))
            x[:, TENSOR] += np.outer(shortfall / self.slope, sym.identity(3))
        return x


def _gram_matrices() -> tuple[np.ndarray, np.ndarray]:
    """One choice of Gram matrix for V, (15, 6, 6), and for D(g)·|g|², (6, 6, 6)."""
    patterns = quartics.QUARTIC_PATTERNS
    counts = quartics.QUADRATIC_PATTERNS.sum(axis=(1, 2))
    of_quartic = patterns * np.outer(counts, counts) / quartics.MULTIPLICITY[:, None, None]
    # This one is the matrix of G ↦ tr(GDG), which is positive definite whenever D is.
    pairs = quartics.QUADRATIC_PATTERNS
    return of_quartic, np.einsum("aij,cjk,bki->cab", pairs, sym.unpack(np.eye(6)), pairs)


QUARTIC_GRAM, TENSOR_GRAM = _gram_matrices()


def _combined(basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Matrices (voxels, 6, 6), with voxels adjacent in memory, where `is_definite` wants them."""
    return np.tensordot(basis, x, (0, 1)).T


@np.errstate(all="ignore")
def constrain_kurtosis(
    operators: np.ndarray,
    fitted: np.ndarray,
    floor: np.ndarray,
    slope: float,
    tol: float,
    max_iter: int,
) -> Constrained:
    """The feasible x nearest to `fitted`, (voxels, 21), in the norm of each voxel's operator.

    `operators` is (voxels or 1, 21, 21), `floor` is (voxels or 1, 6) and `slope` is c. A voxel
    whose fit is NaN stays NaN. `max_iter` holds for each of the two stages.
    """
    goal = Goal(tol, ATTAINABLE_GAP, min(max_iter, MOST_ITERATIONS))
    problems = _Problems(operators, fitted, floor, slope, goal)
    answers, solvable = problems.answers, problems.scale > 0
    non_negative = is_definite(_combined(QUARTIC_GRAM, fitted[:, QUARTIC]))
    promising = solvable & problems.is_above_floor()
    problems.solve(np.flatnonzero(promising & ~non_negative), LOWER_BOUND.stop)

    headroom = _combined(np.concatenate([-QUARTIC_GRAM, slope * TENSOR_GRAM]), answers.x)
    settled = is_definite(headroom) & problems.is_above_floor()
    problems.solve(np.flatnonzero(solvable & ~settled), FLOOR.stop)

    # An operator that is singular but for rounding leaves no iterate. Give up on the kurtosis.
    unsolved = ~np.isfinite(answers.x).all(axis=1) | ~(problems.scale >= 0)
    lost = np.flatnonzero(unsolved & np.isfinite(fitted).all(axis=1))
    lowest = problems.floor[lost]
    answers.x[lost, QUARTIC] = 0
    answers.x[lost, TENSOR] = lowest + sym.clip_eigenvalues(fitted[lost, TENSOR] - lowest)
    answers.moved[lost], answers.gap[lost], answers.certified[lost] = True, 1, False
    return answers
