"""The kurtosis model's constraint: 0 ≤ V(g) ≤ c·D(g) in every direction g, D ⪰ floor, and the cap.

Most voxels need only V ≥ 0, so that is imposed first. The whole problem is solved where the
answer cannot be shown to satisfy the rest. An unknown x is V's 15 coefficients and then D's six.

Where MK, AK or RK is then above 6, the voxel is solved again under the cap V(g) ≤ 6·D(g)². That is
not convex, so D² is replaced by its tangent at the last answer, 2·D₀·D − D₀², which is never
greater. This is repeated (the convex-concave procedure), and ends near a local optimum. Noise takes
single directions of many sound tracts above 6, so those alone do not call for the cap.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting import quartics, tensors
from dtifit_psd.models.kurtosis.cones import CONES, is_definite
from dtifit_psd.models.kurtosis.interior import Goal, project
from dtifit_psd.models.kurtosis.maps import KurtosisMaps
from dtifit_psd.solver import symmetric as sym

QUARTIC, TENSOR = slice(0, quartics.TERMS), slice(quartics.TERMS, None)
LOWER_BOUND, UPPER_BOUND, FLOOR, CAP = (cone.rows for cone in CONES)
# c times the largest b. Up to that b, the fitted signal never exceeds S0, or never rises.
BOUND_FACTORS = {"decay": 6.0, "monotone": 3.0}
# Rounding limits the gap, so this share of the move's squared length will do at any tolerance.
ATTAINABLE_GAP = 1e-7
AIM = 0.4  # of the gap allowed, which leaves room for making the answer exactly feasible
MOST_ITERATIONS = 100  # about ten are usual, so a voxel that takes these has stalled
LARGEST_KURTOSIS = 6.0  # chosen: about twice the RK of the densest tracts
# Chosen. The first tangent is taken where no eigenvalue is below this share of c, since one at zero
# would allow no V however D grew. The rounds end when D changes by under TANGENT_SETTLED of itself.
FIRST_TANGENT, TANGENT_SETTLED, MOST_TANGENTS = 0.025, 0.15, 6
TANGENT_GAP = 1e-4  # in place of ATTAINABLE_GAP, since a tangent is less exact than that


class Constrained(NamedTuple):
    """The answers, which are feasible whether or not they are certified."""

    x: np.ndarray  # (voxels, 21)
    moved: np.ndarray  # a constraint acted
    iterations: np.ndarray
    gap: np.ndarray  # the duality gap, over the squared distance from the fit to V = 0, D = floor
    certified: np.ndarray
    capped: np.ndarray


class _Forms(NamedTuple):
    """The coefficients of some voxels' constrained forms are `matrix`·x − `offsets`."""

    matrix: np.ndarray  # (coefficients, 21), or one such for each voxel
    offsets: np.ndarray
    gain: np.ndarray | float  # adding the identity to D adds at least this to each form but V

    def change(self, move: np.ndarray) -> np.ndarray:
        return move @ self.matrix.T if self.matrix.ndim == 2 else sym.apply(self.matrix, move)

    def at(self, x: np.ndarray) -> np.ndarray:
        return self.change(x) - self.offsets

    def feasible(self, x: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """An iterate meets the constraints only in the limit. So take V from its Gram matrix,
        and raise D by as much as the other forms could fall short of theirs."""
        x[:, QUARTIC] = squares[:, LOWER_BOUND]
        if squares.shape[1] > LOWER_BOUND.stop:
            error = np.abs(self.at(x) - squares)
            shortfall = np.max([error[:, cone.rows].sum(axis=1) for cone in CONES[1:]], axis=0)
            x[:, TENSOR] += np.outer(shortfall / self.gain, sym.identity(3))
        return x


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
            capped=np.zeros(count, bool),
        )

    def bounds(self, which: np.ndarray, coefficients: int) -> _Forms:
        """The first coefficients of the convex constraints: V, c·D|g|² − V and c·(D − floor)."""
        offsets = np.zeros((len(which), FLOOR.stop))
        offsets[:, FLOOR] = self.floor[which] @ self.to_forms[FLOOR, TENSOR].T
        return _Forms(self.to_forms[:coefficients], offsets[:, :coefficients], self.slope)

    def with_cap(self, which: np.ndarray, tangent: np.ndarray) -> _Forms:
        """Those, and 6·(2·D₀·D − D₀²) − V for the tensors D₀ of `tangent`, (voxels, 6)."""
        times_tangent = LARGEST_KURTOSIS * np.tensordot(tangent, quartics.PRODUCTS, (1, 1))
        matrix = np.zeros((len(which), CAP.stop, self.to_forms.shape[1]))
        matrix[:, : FLOOR.stop] = self.to_forms
        matrix[:, CAP, QUARTIC], matrix[:, CAP, TENSOR] = -np.eye(quartics.TERMS), 2 * times_tangent
        offsets = self.bounds(which, FLOOR.stop).offsets, sym.apply(times_tangent, tangent)
        gain = 2 * LARGEST_KURTOSIS * tensors.eigensystem(tangent.T.copy())[0][2]
        return _Forms(matrix, np.hstack(offsets), np.minimum(gain, self.slope))

    def is_above_floor(self) -> np.ndarray:
        return tensors.is_definite((self.answers.x[:, TENSOR] - self.floor).T)

    def solve(self, which: np.ndarray, forms: _Forms) -> None:
        """Impose that the `forms` of these voxels are nowhere negative."""
        if not which.size:
            return
        fitted, scale = self.fitted[which], self.scale[which, None]
        rows = np.zeros_like(which) if len(self.operators) == 1 else which
        aim = Goal(AIM * self.goal.absolute, AIM * self.goal.relative, self.goal.max_iter)
        found = project(self.operators, rows, forms.matrix, forms.at(fitted) / scale, aim)
        move, moments, squares = (scale * each for each in found[:3])
        moved = moments.any(axis=1)
        x = np.where(moved[:, None], forms.feasible(fitted + move, squares), fitted)

        # The objective at x, less the dual objective at y, in a form that does not cancel.
        # ‖repair‖ is tiny, so the triangle inequality bounds it well enough.
        repair = np.vecdot(np.abs(x - fitted - move), self.unit_lengths[rows])
        gap = np.vecdot(moments, forms.at(x)) + repair**2 / 2
        distance = np.vecdot(moments, forms.change(move))
        allowed = np.maximum(self.goal.absolute * scale[:, 0] ** 2, self.goal.relative * distance)

        answers = self.answers
        answers.x[which], answers.moved[which] = x, moved
        answers.iterations[which] += found.iterations
        answers.gap[which] = np.fmin(np.abs(gap) / scale[:, 0] ** 2, 1)
        answers.certified[which] = np.abs(gap) <= allowed

    def cap(self, which: np.ndarray) -> None:
        """Impose the cap too, on voxels that have been solved without it."""
        answers, capped = self.answers, which
        before, answers.capped[which] = answers.x[which], True
        # At this diffusivity V would be within the cap in every direction.
        enough = np.sqrt(np.abs(before[:, QUARTIC]).sum(axis=1) / LARGEST_KURTOSIS)
        least = np.outer(np.minimum(enough, FIRST_TANGENT * self.slope), sym.identity(3))
        tangent = least + sym.clip_eigenvalues(before[:, TENSOR] - least)
        self.goal = self.goal._replace(relative=TANGENT_GAP)
        for _ in range(MOST_TANGENTS):
            if not which.size:
                break
            self.solve(which, self.with_cap(which, tangent))
            reached, whitening = self.answers.x[which, TENSOR], sym.whitening(tangent)
            change = whitening @ sym.unpack(reached - tangent) @ whitening.mT
            is_moving = np.linalg.norm(change, axis=(1, 2)) > TANGENT_SETTLED
            which, tangent = which[is_moving], reached[is_moving]
        lost = ~np.isfinite(answers.x[capped]).all(axis=1)
        before[:, TENSOR] += np.outer(enough, sym.identity(3))
        answers.x[capped[lost]], answers.moved[capped[lost]] = before[lost], True


def _gram_matrices() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One choice of Gram matrix for V, for D(g)·|g|² and for D(g)²: (15, 6 or 36, 6, 6)."""
    patterns = quartics.QUARTIC_PATTERNS
    counts = quartics.QUADRATIC_PATTERNS.sum(axis=(1, 2))
    of_quartic = patterns * np.outer(counts, counts) / quartics.MULTIPLICITY[:, None, None]
    # These are the matrices of G ↦ tr(GDG) and tr(GDGD), which are positive definite if D is.
    halves = quartics.QUADRATIC_PATTERNS @ sym.unpack(np.eye(6))[:, None]
    of_tensor = np.einsum("caik,bki->cab", halves, quartics.QUADRATIC_PATTERNS)
    return of_quartic, of_tensor, np.einsum("caik,dbki->cdab", halves, halves).reshape(36, 6, 6)


QUARTIC_GRAM, TENSOR_GRAM, SQUARE_GRAM = _gram_matrices()


def _combined(basis: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Matrices (voxels, 6, 6), with voxels adjacent in memory, where `is_definite` wants them."""
    return np.tensordot(basis, x, (0, 1)).T


def _breaks_cap(x: np.ndarray, slope: float, distortion: np.ndarray | None) -> np.ndarray:
    """The positions of those x, within the other bounds, whose MK, AK or RK is above the cap.

    Two quicker tests clear most voxels first, by showing that no direction is.
    """
    tensor = x[:, TENSOR].T
    which = np.flatnonzero(~tensors.is_definite(tensor, slope / LARGEST_KURTOSIS))
    products = tensor[:, None, which] * tensor[None, :, which]
    room = _combined(LARGEST_KURTOSIS * SQUARE_GRAM, products.reshape(36, -1).T)
    which = which[~is_definite(room - _combined(QUARTIC_GRAM, x[which, QUARTIC]))]
    which = which[np.isfinite(x[which, 0])]
    if not which.size:
        return which
    quartic, tensor = x[which, QUARTIC].T, tensor.take(which, axis=1)
    if distortion is not None:
        back = np.linalg.inv(distortion[which]).mT
        quartic, tensor = quartics.transformed(quartic, back), tensors.congruence(tensor, back)
    maps = KurtosisMaps(quartic, *tensors.eigensystem(tensor))
    largest = np.max([maps.mean(), maps.axial(), maps.radial()], axis=0)
    # The maps are 0 at an eigenvalue of zero, but storing the tensor raises that a little.
    return which[(largest > LARGEST_KURTOSIS) | (maps.evals[2] <= 0) & quartic.any(axis=0)]


@np.errstate(all="ignore")
def constrain_kurtosis(
    operators: np.ndarray,
    fitted: np.ndarray,
    floor: np.ndarray,
    slope: float,
    tol: float,
    max_iter: int,
    capped: bool = False,
    distortion: np.ndarray | None = None,
) -> Constrained:
    """The feasible x nearest to `fitted`, (voxels, 21), in the norm of each voxel's operator.

    `operators` is (voxels or 1, 21, 21), `floor` is (voxels or 1, 6) and `slope` is c. A voxel
    whose fit is NaN stays NaN. `max_iter` holds for each stage. The cap is imposed if `capped`, and
    judged in the frame without the gradient field's `distortion`.
    """
    goal = Goal(tol, ATTAINABLE_GAP, min(max_iter, MOST_ITERATIONS))
    problems = _Problems(operators, fitted, floor, slope, goal)
    answers, solvable = problems.answers, problems.scale > 0
    non_negative = is_definite(_combined(QUARTIC_GRAM, fitted[:, QUARTIC]))
    promising = solvable & problems.is_above_floor()
    which = np.flatnonzero(promising & ~non_negative)
    problems.solve(which, problems.bounds(which, LOWER_BOUND.stop))

    headroom = _combined(np.concatenate([-QUARTIC_GRAM, slope * TENSOR_GRAM]), answers.x)
    settled = is_definite(headroom) & problems.is_above_floor()
    which = np.flatnonzero(solvable & ~settled)
    problems.solve(which, problems.bounds(which, FLOOR.stop))
    if capped:
        problems.cap(_breaks_cap(answers.x, slope, distortion))

    # An operator that is singular but for rounding leaves no iterate. Give up on the kurtosis.
    unsolved = ~np.isfinite(answers.x).all(axis=1) | ~(problems.scale >= 0)
    lost = np.flatnonzero(unsolved & np.isfinite(fitted).all(axis=1))
    lowest = problems.floor[lost]
    answers.x[lost, QUARTIC] = 0
    answers.x[lost, TENSOR] = lowest + sym.clip_eigenvalues(fitted[lost, TENSOR] - lowest)
    answers.moved[lost], answers.gap[lost], answers.certified[lost] = True, 1, False
    return answers
