"""Weighted projection onto non-negative forms. kernel/c/kurtosis.h is its twin.

The problem is to find the least move Δ, by ΔᵀMΔ, after which each form in q + BΔ is a sum of
squares. Its dual is to minimise ½yᵀQy + qᵀy, with Q = BM⁻¹Bᵀ, over moments y whose moment matrices
Y are positive semi-definite; then Δ = M⁻¹Bᵀy. The forms' Gram matrices X are the multipliers:

    Qy + q = the coefficients of X,    XY = 0,    X ⪰ 0,    Y ⪰ 0.

So the Newton system has one row for each coefficient, and none for the Gram matrices' free
parameters. The method is Mehrotra's predictor-corrector, with the direction of Helmberg, Kojima
and Monteiro (HKM), from a start that need not satisfy the first equation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtifit_psd.kernel import kurtosis as kernel
from dtifit_psd.kernel import library
from dtifit_psd.model.kurtosis import quartics
from dtifit_psd.solver import symmetric as sym

# The start, for problems scaled so that the longest move that could be needed is about 1.
FIRST_MOVE = 0.06
FIRST_GAP = 1e-3  # for each row of a Gram matrix
PREDICTOR_HALVINGS, CORRECTOR_HALVINGS, MOST_HALVINGS = 3, 5, 12


class Goal(NamedTuple):
    """Stop at a gap of `absolute`, or of `relative` times ΔᵀMΔ, or after `max_iter` steps."""

    absolute: float
    relative: float
    max_iter: int


class Projection(NamedTuple):
    """Each problem's last iterate. All but `iterations` is NaN if M is not positive definite."""

    move: np.ndarray  # (problems, unknowns): Δ = M⁻¹Bᵀy
    moments: np.ndarray  # (problems, coefficients): y, which is zero if no move was needed
    squares: np.ndarray  # (problems, coefficients): sums of squares, which q + BΔ converges to
    iterations: np.ndarray


@dataclass(frozen=True)
class Cone:
    """One form that must be a sum of squares."""

    rows: slice  # its coefficients, among those of all the forms
    patterns: np.ndarray  # (coefficients, order, order)
    sphere: np.ndarray  # the moments of evenly spread directions

    def moment_matrix(self, moments: np.ndarray) -> np.ndarray:
        return np.tensordot(moments[:, self.rows], self.patterns, 1)

    def coefficients(self, gram: np.ndarray) -> np.ndarray:
        return np.tensordot(gram, self.patterns, ((1, 2), (1, 2)))

    def matched(self, gram: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The matrix nearest to `gram` that has the wanted coefficients."""
        missing = wanted[:, self.rows] - self.coefficients(gram)
        return gram + np.tensordot(missing / self.patterns.sum(axis=(1, 2)), self.patterns, 1)

    def curvature(self, gram: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """The matrix of dy ↦ the coefficients of X·dY·Y⁻¹."""
        images = gram[:, None] @ self.patterns @ inverse[:, None]
        return np.tensordot(images, self.patterns, ((2, 3), (1, 2)))


_SPHERE = quartics.sphere_mean(np.eye(quartics.TERMS))
# A problem has the first of these, or all three.
CONES = (
    Cone(slice(0, 15), quartics.QUARTIC_PATTERNS, _SPHERE),
    Cone(slice(15, 30), quartics.QUARTIC_PATTERNS, _SPHERE),
    Cone(slice(30, 36), quartics.QUADRATIC_PATTERNS, sym.identity(3) / 3),
)


def is_definite(matrices: np.ndarray) -> np.ndarray:
    """Whether symmetric matrices (problems, n, n) are positive definite; NaN is not."""
    rest = np.ascontiguousarray(matrices.T)
    definite = np.ones(len(matrices), bool)
    while len(rest):
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / np.where(definite, rest[0, 0], np.inf))
    return definite


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN for a matrix that is not positive definite."""
    whitening = sym.whitening(sym.pack(matrices))
    return whitening.mT @ whitening


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


@dataclass
class _Point:
    """An iterate, or a direction in which to change one."""

    moments: np.ndarray
    grams: list[np.ndarray]

    @property
    def squares(self) -> np.ndarray:
        return np.hstack([c.coefficients(x) for c, x in zip(CONES, self.grams, strict=False)])

    @property
    def gap(self) -> np.ndarray:
        """The sum of ⟨X, Y⟩."""
        return np.vecdot(self.moments, self.squares)

    def moved(self, step: np.ndarray, direction: "_Point") -> "_Point":
        pairs = zip(self.grams, direction.grams, strict=True)
        grams = [gram + step[:, None, None] * change for gram, change in pairs]
        return _Point(self.moments + step[:, None] * direction.moments, grams)

    def is_interior(self) -> np.ndarray:
        moment_matrices = [cone.moment_matrix(self.moments) for cone in CONES[: len(self.grams)]]
        return np.all([is_definite(each) for each in self.grams + moment_matrices], axis=0)

    def part(self, which: np.ndarray) -> "_Point":
        return _Point(self.moments[which], [gram[which] for gram in self.grams])

    def put(self, which: np.ndarray, part: "_Point") -> None:
        for array, values in zip(
            [self.moments, *self.grams], [part.moments, *part.grams], strict=True
        ):
            array[which] = values


def _start(cones: list[Cone], quadratic: np.ndarray) -> _Point:
    """A point with XY a multiple of the identity."""
    parts = []
    for cone in cones:
        length = np.sqrt(quadratic[:, cone.rows, cone.rows] @ cone.sphere @ cone.sphere)
        parts.append(np.outer(FIRST_MOVE / length, cone.sphere))
    moments = np.hstack(parts)
    return _Point(moments, [FIRST_GAP * _inverse(cone.moment_matrix(moments)) for cone in cones])


def _step_length(point: _Point, direction: _Point, share: np.ndarray, halvings: int) -> np.ndarray:
    """A long step, below 1, that goes at most `share` of the way to the boundary.

    The bisection is on a scale that is finest near 0 and 1, where the length matters most. It goes
    beyond `halvings` only where it has found no step at all.
    """
    position, step = np.zeros((2, len(point.moments)))
    for halving in range(1, MOST_HALVINGS + 1):
        searching = (halving <= halvings) | (step == 0)
        if not searching.any():
            break
        middle = position + 0.5**halving
        trial = middle * middle * (3 - 2 * middle)
        inside = searching & point.moved(trial / share, direction).is_interior()
        position, step = np.where(inside, middle, position), np.where(inside, trial, step)
    return step


def _advance(
    cones: list[Cone], point: _Point, quadratic: np.ndarray, forms: np.ndarray
) -> tuple[_Point, np.ndarray]:
    """The next iterate, and whether it is a step forward. `forms` is Qy + q."""
    inverses = [_inverse(cone.moment_matrix(point.moments)) for cone in cones]
    blocks = list(zip(cones, point.grams, inverses, strict=True))
    system = quadratic.copy()
    for cone, gram, inverse in blocks:
        system[:, cone.rows, cone.rows] += cone.curvature(gram, inverse)
    whitening = sym.whitening(sym.pack(system))

    def newton(targets: list[np.ndarray]) -> _Point:
        """The direction with X + dX + X·dY·Y⁻¹ = target, and Q(y + dy) + q = X + dX."""
        right = _Point(point.moments, targets).squares - forms
        change = sym.apply(whitening.mT, sym.apply(whitening, right))
        grams = [
            target - gram - _symmetric(gram @ cone.moment_matrix(change) @ inverse)
            for target, (cone, gram, inverse) in zip(targets, blocks, strict=True)
        ]
        return _Point(change, grams)

    predictor = newton([np.zeros_like(gram) for gram in point.grams])
    reach = _step_length(point, predictor, np.ones(1), PREDICTOR_HALVINGS)
    centring = np.minimum(point.moved(reach, predictor).gap / point.gap, 1) ** 2
    mu = (centring * point.gap / sum(gram.shape[1] for gram in point.grams))[:, None, None]
    corrector = newton(
        [
            mu * inverse - _symmetric(change @ cone.moment_matrix(predictor.moments) @ inverse)
            for change, (cone, _, inverse) in zip(predictor.grams, blocks, strict=True)
        ]
    )
    # Products with Y⁻¹ lose digits near the optimum, so the linear equation is restored exactly.
    wanted = forms + sym.apply(quadratic, corrector.moments) - point.squares
    corrector.grams = [c.matched(x, wanted) for c, x in zip(cones, corrector.grams, strict=True)]
    step = _step_length(point, corrector, 0.9 + 0.09 * reach, CORRECTOR_HALVINGS)
    return point.moved(step, corrector), step > 0


@np.errstate(all="ignore")  # a breakdown shows as NaN, which ends that problem alone
def project(
    operators: np.ndarray, which: np.ndarray, to_forms: np.ndarray, forms: np.ndarray, goal: Goal
) -> Projection:
    """Solve the problems with M = operators[which], B = `to_forms` and q = `forms`.

    `operators` is (any, unknowns, unknowns), `to_forms` is (coefficients, unknowns) and `forms` is
    (len(which), coefficients), where the coefficients are the 15 of one cone or the 36 of `CONES`.
    """
    if library.active():
        return Projection(*kernel.project(operators, which, to_forms, forms, *goal))
    cones = [cone for cone in CONES if cone.rows.stop <= len(to_forms)]
    response = _inverse(operators[which]) @ to_forms.T
    quadratic = to_forms @ response
    iterate = _start(cones, quadratic)
    iterations, live = np.zeros(len(which), np.int32), np.arange(len(which))
    while live.size:
        point = iterate.part(live)
        pull = sym.apply(quadratic[live], point.moments)
        moved_forms = pull + forms[live]
        # The Gram matrices may come to show that the forms were sums of squares all along.
        unmoved = [c.matched(x, forms[live]) for c, x in zip(cones, point.grams, strict=True)]
        feasible = np.all([is_definite(gram) for gram in unmoved], axis=0)
        iterate.moments[live[feasible]] = 0

        # Removing the residual from the answer adds about this product to its gap.
        residual = np.abs(moved_forms - point.squares).sum(axis=1)
        error = point.gap + residual * np.abs(point.moments).sum(axis=1)
        allowed = np.maximum(goal.relative * np.vecdot(point.moments, pull), goal.absolute)
        going = ~feasible & (error > allowed) & (iterations[live] < goal.max_iter)
        live = live[going]
        point, advanced = _advance(cones, point.part(going), quadratic[live], moved_forms[going])
        live = live[advanced]
        iterate.put(live, point.part(advanced))
        iterations[live] += 1
    move = sym.apply(response, iterate.moments)
    return Projection(move, iterate.moments, iterate.squares, iterations)
