"""Weighted projection onto non-negative forms. kernel/c/sum_of_squares.h is its twin.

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

from dtifit_psd.kernel import library
from dtifit_psd.kernel import sum_of_squares as kernel
from dtifit_psd.models.kurtosis.cones import CONES, Cone, is_definite
from dtifit_psd.solver import symmetric as sym

# These are chosen. They change the number of iterations, and not the optimum.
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


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN for a matrix that is not positive definite."""
    whitening = sym.whitening(sym.pack(matrices))
    return whitening.mT @ whitening


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


def _coefficients(grams: list[np.ndarray]) -> np.ndarray:
    return np.hstack([cone.coefficients(gram) for cone, gram in zip(CONES, grams, strict=False)])


class _Problems(NamedTuple):
    cones: tuple[Cone, ...]
    to_forms: np.ndarray  # B, (problems or 1, coefficients, unknowns)
    forms: np.ndarray  # q
    response: np.ndarray  # M⁻¹Bᵀ
    quadratic: np.ndarray  # Q

    def forms_after(self, move: np.ndarray) -> np.ndarray:
        return self.forms + sym.apply(self.to_forms, move)

    def part(self, which: np.ndarray) -> "_Problems":
        own = self.forms[which], self.response[which], self.quadratic[which]
        to_forms = self.to_forms if len(self.to_forms) == 1 else self.to_forms[which]
        return _Problems(self.cones, to_forms, *own)


@dataclass
class _Point:
    """An iterate, or a direction in which to change one."""

    # M⁻¹Bᵀy, summed step by step so that its rounding does not come back into the forms.
    move: np.ndarray
    moments: np.ndarray
    grams: list[np.ndarray]

    @property
    def squares(self) -> np.ndarray:
        return _coefficients(self.grams)

    @property
    def gap(self) -> np.ndarray:
        """The sum of ⟨X, Y⟩."""
        return np.vecdot(self.moments, self.squares)

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.move, self.moments, *self.grams]

    def moved(self, step: np.ndarray, direction: "_Point") -> "_Point":
        pairs = zip(self.arrays, direction.arrays, strict=True)
        move, moments, *grams = (array + (step * change.T).T for array, change in pairs)
        return _Point(move, moments, grams)

    def is_interior(self) -> np.ndarray:
        moment_matrices = [cone.moment_matrix(self.moments) for cone in CONES[: len(self.grams)]]
        return np.all([is_definite(each) for each in self.grams + moment_matrices], axis=0)

    def part(self, which: np.ndarray) -> "_Point":
        return _Point(self.move[which], self.moments[which], [gram[which] for gram in self.grams])

    def put(self, which: np.ndarray, part: "_Point") -> None:
        for array, values in zip(self.arrays, part.arrays, strict=True):
            array[which] = values


def _start(problems: _Problems) -> _Point:
    """A point with XY a multiple of the identity."""
    parts = []
    for cone in problems.cones:
        length = np.sqrt(problems.quadratic[:, cone.rows, cone.rows] @ cone.sphere @ cone.sphere)
        parts.append(np.outer(FIRST_MOVE / length, cone.sphere))
    moments = np.hstack(parts)
    grams = [FIRST_GAP * _inverse(cone.moment_matrix(moments)) for cone in problems.cones]
    return _Point(sym.apply(problems.response, moments), moments, grams)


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


def _advance(problems: _Problems, point: _Point) -> tuple[_Point, np.ndarray]:
    """The next iterate, and whether it is a step forward."""
    cones, forms = problems.cones, problems.forms_after(point.move)
    inverses = [_inverse(cone.moment_matrix(point.moments)) for cone in cones]
    blocks = list(zip(cones, point.grams, inverses, strict=True))
    system = problems.quadratic.copy()
    for cone, gram, inverse in blocks:
        system[:, cone.rows, cone.rows] += cone.curvature(gram, inverse)
    whitening = sym.whitening(sym.pack(system))

    def newton(targets: list[np.ndarray]) -> _Point:
        """The direction with X + dX + X·dY·Y⁻¹ = target, and Q(y + dy) + q = X + dX."""
        right = _coefficients(targets) - forms
        change = sym.apply(whitening.mT, sym.apply(whitening, right))
        grams = [
            target - gram - _symmetric(gram @ cone.moment_matrix(change) @ inverse)
            for target, (cone, gram, inverse) in zip(targets, blocks, strict=True)
        ]
        return _Point(sym.apply(problems.response, change), change, grams)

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
    # Products with Y⁻¹ lose digits near the optimum, so the linear equation is restored.
    wanted = problems.forms_after(point.move + corrector.move) - point.squares
    corrector.grams = [c.matched(x, wanted) for c, x in zip(cones, corrector.grams, strict=True)]
    step = _step_length(point, corrector, 0.9 + 0.09 * reach, CORRECTOR_HALVINGS)
    return point.moved(step, corrector), step > 0


def _proves_feasible(problems: _Problems, point: _Point) -> np.ndarray:
    """Whether the Gram matrices show that the forms were sums of squares all along."""
    pairs = zip(problems.cones, point.grams, strict=True)
    return np.all([is_definite(cone.matched(gram, problems.forms)) for cone, gram in pairs], axis=0)


def _falls_short(problems: _Problems, point: _Point, goal: Goal) -> np.ndarray:
    # Removing the residual from the answer adds about its product with y to the gap.
    residual = np.abs(problems.forms_after(point.move) - point.squares).sum(axis=1)
    error = point.gap + residual * np.abs(point.moments).sum(axis=1)
    squared_move = np.vecdot(point.moments, sym.apply(problems.to_forms, point.move))
    return error > np.maximum(goal.relative * squared_move, goal.absolute)


@np.errstate(all="ignore")  # a breakdown shows as NaN, which ends that problem alone
def project(
    operators: np.ndarray, which: np.ndarray, to_forms: np.ndarray, forms: np.ndarray, goal: Goal
) -> Projection:
    """Solve the problems with M = operators[which], B = `to_forms` and q = `forms`.

    `operators` is (any, unknowns, unknowns), `to_forms` is (coefficients, unknowns) or one such
    for each problem, and `forms` is (len(which), coefficients), for the first of `CONES`.
    """
    if library.active():
        return Projection(*kernel.project(operators, which, to_forms, forms, *goal))
    cones = tuple(cone for cone in CONES if cone.rows.stop <= forms.shape[1])
    to_forms = to_forms.reshape(-1, *to_forms.shape[-2:])
    response = _inverse(operators[which]) @ to_forms.mT
    problems = _Problems(cones, to_forms, forms, response, to_forms @ response)
    iterate = _start(problems)
    iterations, live = np.zeros(len(which), np.int32), np.arange(len(which))
    while live.size:
        remaining, point = problems.part(live), iterate.part(live)
        feasible = _proves_feasible(remaining, point)
        iterate.move[live[feasible]] = iterate.moments[live[feasible]] = 0
        going = (
            ~feasible & _falls_short(remaining, point, goal) & (iterations[live] < goal.max_iter)
        )
        point, advanced = _advance(remaining.part(going), point.part(going))
        live = live[going][advanced]
        iterate.put(live, point.part(advanced))
        iterations[live] += 1
    return Projection(iterate.move, iterate.moments, iterate.squares, iterations)
