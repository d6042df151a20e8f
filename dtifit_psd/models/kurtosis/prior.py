"""The denoiser's prior within a voxel: every shell sees the same fibres.

Split D and V into spherical harmonics. In tissue, V's part of degree 2 is nearly a multiple of D's,
and its part of degree 4 follows that of D's square. The prior holds those parts near these forms.
It leaves S0, MD and the mean of V free, and with them the size of the kurtosis.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting import quartics
from dtifit_psd.fitting.tensors import BASIS

# Among the denoiser's parameters, which are ln S0 and then the harmonics of b·D and of b²·V.
D0, D2, V2, V4 = 1, slice(2, 7), slice(8, 13), slice(13, 22)
# Tuned on benchmarks/denoised_kurtosis.py. In powers of the scan's MD: how far the two factors vary
# between voxels, and the least that is left over in each harmonic.
SLOPE_SPREAD, SQUARE_FACTOR, SQUARE_SPREAD = 0.25, 0.65, 0.9
LEFT_IN_V2, LEFT_IN_V4 = 0.15, 0.2
SLOPES = -0.5, 2.5  # chosen, likewise. Brains have 0.7 to 1.4, and Gaussian diffusion has 0
LOOSENINGS = np.geomspace(1, 100, 41)
LEAST_MD = 0.05  # times b; chosen


def _harmonics() -> np.ndarray:
    """Quartics (15, 15) of degree 0, 2 and 4. The first six equal `BASIS` on the unit sphere, and
    the others have the same mean square there as its deviatoric tensors."""
    low, root = quartics.TIMES_SQUARED_LENGTH @ BASIS, np.sqrt(quartics.MULTIPLICITY)[:, None]
    # Traceless tensors of unit norm, whose mean square is 8/315 where a deviatoric one's is 2/15.
    traceless = root * np.linalg.svd(low / root)[0][:, 6:]
    return np.hstack([low, traceless * np.sqrt((2 / 15) / (8 / 315))])


HARMONICS = _harmonics()
# (9, 25): the part of degree 4 in the product of two of D's harmonics of degree 2.
SQUARE = np.linalg.inv(HARMONICS)[6:] @ (BASIS.T @ quartics.PRODUCTS @ BASIS)[:, 1:, 1:].reshape(
    -1, 25
)


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None, :]


def _square(shape: np.ndarray) -> np.ndarray:
    return _outer(shape).reshape(len(shape), -1) @ SQUARE.T


def _precision_across(along: np.ndarray, spread: float, left: float, weight: float) -> np.ndarray:
    """`weight` times the inverse of left²·I + spread²·along·alongᵀ, for `along` (voxels, n)."""
    scaled = along * (-weight / left**2 / (np.vecdot(along, along) + (left / spread) ** 2))[:, None]
    matrices = scaled[:, :, None] * along[:, None, :]
    np.einsum("vii->vi", matrices)[:] += weight / left**2
    return matrices


def _left_over(errors: np.ndarray, covariance: np.ndarray, least: float) -> float:
    """The deviation, from `least` up, that `errors` (voxels, n) have besides their `covariance`."""
    variances, axes = np.linalg.eigh(covariance)
    squares, count = np.einsum("vi,vij->vj", errors, axes) ** 2, errors.shape[1]
    expected = count * (1 - 2 / (9 * count)) ** 3  # the median of χ², by Wilson and Hilferty
    for left in least * LOOSENINGS:
        if np.median((squares / (variances + left**2)).sum(axis=1)) <= expected:
            break
    return float(left)


class SameFibres(NamedTuple):
    """A `VoxelPrior`."""

    md: float  # the scan's median, times b
    slope: float  # of V's degree 2 against D's
    left_in_v2: float
    left_in_v4: float

    @classmethod
    def of_scan(
        cls, pilot: np.ndarray, covariance: np.ndarray, around: np.ndarray
    ) -> "SameFibres | None":
        """Noise in D and V is correlated, so plain regression would be biased. The neighbours' D,
        whose noise is not the voxel's, serves as an instrument for the slope. Where the shells
        disagree by more than the noise explains, the prior is loosened until they do not. A slope
        that no tissue has, as from shells of different gain, leaves no prior."""
        md = max(float(np.median(pilot[:, D0])) / np.sqrt(3), LEAST_MD)
        of_v, of_d = (np.sum(around[:, D2] * pilot[:, part].clip(-9, 9)) for part in (V2, D2))
        slope = float(of_v / of_d) if of_d > 0 else md
        if not SLOPES[0] < slope / md < SLOPES[1]:
            return None

        shape, square = pilot[:, D2], _square(around[:, D2])
        rows = np.eye(pilot.shape[1])[V2] - slope * np.eye(pilot.shape[1])[D2]
        of_v2 = rows @ covariance @ rows.T + _outer(SLOPE_SPREAD * md * shape)
        of_v4 = covariance[:, V4, V4] + _outer(SQUARE_SPREAD * square)
        return cls(
            md,
            slope,
            _left_over(pilot @ rows.T, of_v2, LEFT_IN_V2 * md**2),
            _left_over(pilot[:, V4] - SQUARE_FACTOR * square, of_v4, LEFT_IN_V4 * md**2),
        )

    def __call__(self, estimate: np.ndarray, precision: np.ndarray, weight: float) -> np.ndarray:
        shape, gradient = estimate[:, D2], np.zeros_like(estimate)
        firm = _precision_across(shape, SLOPE_SPREAD * self.md, self.left_in_v2, weight)
        precision[:, V2, V2] += firm
        precision[:, V2, D2] -= self.slope * firm
        precision[:, D2, V2] -= self.slope * firm
        precision[:, D2, D2] += self.slope**2 * firm
        gradient[:, V2] = np.einsum("vij,vj->vi", firm, self.slope * shape - estimate[:, V2])
        gradient[:, D2] = -self.slope * gradient[:, V2]

        square = _square(shape)
        firm = _precision_across(square, SQUARE_SPREAD, self.left_in_v4, weight)
        precision[:, V4, V4] += firm
        gradient[:, V4] = np.einsum("vij,vj->vi", firm, SQUARE_FACTOR * square - estimate[:, V4])
        return gradient
