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
# between voxels, and what is left over in each harmonic.
SLOPE_SPREAD, SQUARE_FACTOR, SQUARE_SPREAD = 0.25, 1.0, 1.0
LEFT_IN_V2, LEFT_IN_V4 = 0.15, 0.11
SLOPES = 0.0, 3.0  # chosen: the range of the slope, likewise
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


def _precision_across(along: np.ndarray, spread: float, left: float, weight: float) -> np.ndarray:
    """`weight` times the inverse of left²·I + spread²·along·alongᵀ, for `along` (voxels, n)."""
    scaled = along * (-weight / left**2 / (np.vecdot(along, along) + (left / spread) ** 2))[:, None]
    matrices = scaled[:, :, None] * along[:, None, :]
    np.einsum("vii->vi", matrices)[:] += weight / left**2
    return matrices


class SameFibres(NamedTuple):
    """A `VoxelPrior`."""

    md: float  # the scan's median, times b
    slope: float  # of V's degree 2 against D's

    @classmethod
    def of_scan(cls, pilot: np.ndarray, around: np.ndarray) -> "SameFibres":
        """Noise in D and V is correlated, so plain regression would be biased. The neighbours' D,
        whose noise is not the voxel's, serves as an instrument."""
        md = max(float(np.median(pilot[D0])) / np.sqrt(3), LEAST_MD)
        of_v, of_d = (np.sum(around[D2] * pilot[part].clip(-9, 9)) for part in (V2, D2))
        slope = of_v / of_d / md if of_d > 0 else 1.0
        return cls(md, md * float(np.clip(slope, *SLOPES)))

    def __call__(self, estimate: np.ndarray, precision: np.ndarray, weight: float) -> np.ndarray:
        shape, gradient = estimate[:, D2], np.zeros_like(estimate)
        firm = _precision_across(shape, SLOPE_SPREAD * self.md, LEFT_IN_V2 * self.md**2, weight)
        precision[:, V2, V2] += firm
        precision[:, V2, D2] -= self.slope * firm
        precision[:, D2, V2] -= self.slope * firm
        precision[:, D2, D2] += self.slope**2 * firm
        gradient[:, V2] = np.einsum("vij,vj->vi", firm, self.slope * shape - estimate[:, V2])
        gradient[:, D2] = -self.slope * gradient[:, V2]

        square = (shape[:, :, None] * shape[:, None, :]).reshape(-1, 25) @ SQUARE.T
        firm = _precision_across(square, SQUARE_SPREAD, LEFT_IN_V4 * self.md**2, weight)
        precision[:, V4, V4] += firm
        gradient[:, V4] = np.einsum("vij,vj->vi", firm, SQUARE_FACTOR * square - estimate[:, V4])
        return gradient
