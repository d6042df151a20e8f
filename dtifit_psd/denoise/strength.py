"""Choose a denoiser's strength by Stein's unbiased estimate of its error.

For a denoiser g, fits f and their noise n, the squared error is on average

    ‖g(f) − f‖² + 2 nᵀ(∂g/∂f) n − ‖n‖².

The middle term is measured by adding a little made-up noise and seeing how much of it comes through
(Ramani, Blu and Unser, IEEE Trans. Image Process. 17, 2008). That noise is made from the scan's own
residuals, so neighbours share as much of it as they do of the real noise.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dtifit_psd.denoise.field import DEVIATORIC, ISOTROPIC, TENSOR, Field, Gaussian, as_matrices
from dtifit_psd.denoise.local import NeighbourPrior
from dtifit_psd.denoise.tgv import TotalGeneralisedVariation

# These are chosen.
SAMPLE_VOXELS = 15_000  # at least, where the scan has them
SAMPLE_WIDTH = 14  # of each block of the sample, in voxels
PERTURBATION = 0.3  # of the noise
LARGEST_EXAMPLE = 3.0  # standard errors, so that a few corrupt voxels cannot decide
DOUBLINGS = 4  # the strength is from 1/16 to 16
MOST_TRIALS = DOUBLINGS + 2

Denoiser = NeighbourPrior | TotalGeneralisedVariation


def sample_of(field: Field, voxels: int = SAMPLE_VOXELS) -> np.ndarray:
    """The well-measured voxels in evenly spaced blocks, symmetric about the middle of the box."""
    candidates = field.well_measured
    lattice = field.lattice.part(candidates)
    for period in range(4 * SAMPLE_WIDTH, SAMPLE_WIDTH, -2):
        inside = np.ones(len(lattice), bool)
        for positions, size in zip(lattice.positions, lattice.shape, strict=True):
            from_middle = np.abs(np.arange(size) - (size - 1) / 2)
            inside &= ((from_middle + SAMPLE_WIDTH / 2) % period < SAMPLE_WIDTH)[positions]
        if np.count_nonzero(inside) >= voxels:
            return candidates[inside]
    return candidates


class NoiseModel(NamedTuple):
    """What the noise does to the voxels' fits."""

    variances: np.ndarray  # (7, voxels)
    examples: np.ndarray  # (examples, 7, voxels): the errors that made-up noise would cause

    @classmethod
    def of(cls, fits: Gaussian, scores: np.ndarray) -> "NoiseModel":
        """`scores` are the right-hand sides of the normal equations for that made-up noise."""
        covariance = np.linalg.inv(as_matrices(fits.precision))
        examples = covariance @ scores.reshape(-1, 7, len(covariance)).T
        variances = np.einsum("vii->iv", covariance)
        size = np.sqrt(np.mean(examples.T**2 / variances, axis=(0, 1)))
        return cls(variances, examples.T / np.maximum(size / LARGEST_EXAMPLE, 1))


class Risk:
    """The estimated squared error of a denoiser's tensors in the `judged` voxels, but for a
    constant.

    Residuals also hold misfit and motion, much of which spares the tensor. So only the denoiser's
    `noise_share` of their variance counts as noise.
    """

    def __init__(
        self, denoiser: Denoiser, fit: np.ndarray, noise: NoiseModel, judged: np.ndarray
    ) -> None:
        self.denoiser, self.fit, self.noise = denoiser, fit, noise
        # No voxel may count for much more than a typical one, however poorly it is known.
        variance = noise.variances[TENSOR].sum(axis=0)
        self.weights = judged / (variance + np.median(variance))

    def __call__(self, strength: float) -> float:
        trial, (variances, examples) = self.denoiser.trial, self.noise
        estimate = trial(self.fit, strength)
        perturbed = [trial(self.fit + PERTURBATION * noise, strength) for noise in examples]
        responses = (np.stack(perturbed) - estimate) / PERTURBATION
        risk = self._sum((estimate - self.fit)[TENSOR] ** 2)
        for part in (ISOTROPIC, DEVIATORIC):
            # As a share, since few residual volumes give made-up noise of only roughly the size.
            noise = examples[:, part]
            passed = self._sum(noise * responses[:, part]) / max(self._sum(noise**2), 1e-300)
            risk += 2 * passed * self.denoiser.noise_share * self._sum(variances[part])
        return risk

    def _sum(self, rows: np.ndarray) -> float:
        return float((rows * self.weights).sum())


def least_risk(risk: Callable[[float], float], tick: Callable[[int], object]) -> float:
    """The best strength, to two digits: downhill by doublings from 1, then along a parabola."""

    @cache
    def risk_at(doublings: int) -> float:
        tick(1)
        return risk(2.0**doublings)

    best, step = 0, 1 if risk_at(1) < risk_at(0) else -1
    while abs(best) < DOUBLINGS and risk_at(best + step) < risk_at(best):
        best += step
    offset = 0.0
    if abs(best) < DOUBLINGS:
        below, middle, above = (risk_at(best + side) for side in (-1, 0, 1))
        if (curvature := below + above - 2 * middle) > 0:
            offset = (below - above) / (2 * curvature)
    return float(f"{2.0 ** (best + offset):.2g}")
