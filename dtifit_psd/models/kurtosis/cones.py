"""The cones of forms that are sums of squares. kernel/c/sum_of_squares/forms.h is its twin."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.fitting import quartics
from dtifit_psd.solver import symmetric as sym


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
# A problem has the first of these, the first three, or all four.
CONES = (
    Cone(slice(0, 15), quartics.QUARTIC_PATTERNS, _SPHERE),
    Cone(slice(15, 30), quartics.QUARTIC_PATTERNS, _SPHERE),
    Cone(slice(30, 36), quartics.QUADRATIC_PATTERNS, sym.identity(3) / 3),
    Cone(slice(36, 51), quartics.QUARTIC_PATTERNS, _SPHERE),
)


def is_definite(matrices: np.ndarray) -> np.ndarray:
    """Whether symmetric matrices (problems, n, n) are positive definite; NaN is not."""
    rest = np.ascontiguousarray(matrices.T)
    definite = np.ones(len(matrices), bool)
    while len(rest):
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / np.where(definite, rest[0, 0], np.inf))
    return definite
