"""What the solver returns: an answer, a certificate and an outcome for each problem."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Outcome(IntEnum):
    """How a problem ended. The first four are certified. kernel/c/problems.h has the same list."""

    POSITIVE = 0  # the unconstrained minimum is positive definite
    ZERO = 1  # the optimum is the zero matrix
    CONVERGED = 2
    RESTARTED = 3  # converged under short-step, after predictor-corrector did not
    ITERATION_LIMIT = 4
    STALLED = 5  # rounding ended progress before the goal
    NO_START = 6  # the chosen start does not exist
    BAD_OPERATOR = 7  # singular, indefinite, asymmetric or not finite


class History(NamedTuple):
    """One problem's iterates, the start first. `step` is the length that led to each."""

    x: np.ndarray
    s: np.ndarray
    mu: np.ndarray
    step: np.ndarray


class Answers(NamedTuple):
    """A flat batch of results, with x in orthonormal coordinates."""

    x: np.ndarray
    gap: np.ndarray
    iterations: np.ndarray
    outcome: np.ndarray
    history: list[History] | None = None

    @classmethod
    def blank(cls, count: int, size: int) -> "Answers":
        counters = np.zeros(count, np.int32), np.zeros(count, np.uint8)
        return cls(np.zeros((count, size)), np.zeros(count), *counters)

    def put(self, which: np.ndarray | slice, part: "Answers") -> None:
        self.x[which], self.gap[which] = part.x, part.gap
        self.iterations[which], self.outcome[which] = part.iterations, part.outcome

    @property
    def certified(self) -> np.ndarray:
        return self.outcome <= Outcome.RESTARTED.value


@dataclass(frozen=True)
class Solution:
    """`x` is (..., m, m) and positive semi-definite; the other arrays have the batch's shape.

    `gap` bounds the error, converged or not: ‖B(x − optimum)‖² ≤ 2·gap. `history`, on request,
    has one entry for each problem of the flattened batch.
    """

    x: np.ndarray
    iterations: np.ndarray
    gap: np.ndarray
    converged: np.ndarray
    outcome: np.ndarray
    history: list[History] | None = None
