"""Predict each volume from the others of like contrast, and so measure how far it is out of line.

At one point, a group's values v are taken to be a Gaussian process over the directions, about a
free mean. Its covariance is σ²I + a₂P₂ + a₄P₄ + a_b·llᵀ, where Pₖ is Legendre's polynomial of the
cosine between two directions and l is ln b. The best estimate of the values without their noise is
then Sv, for a smoother S of rank 16 at most, and the misfit is vᵀ(I − S)v/σ².

A free tensor would take any movement that is quadratic in the direction for anatomy; S shrinks it.
Each point also has a scale of its own, which makes the process Student's t, so tracts count little.
"""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.quartics import orthonormal_monomials_at
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.subsampling import median

TAILS = 4.0  # degrees of freedom of a point's scale; tuned on planted motion
# These are chosen.
OUTLYING = 3.0  # deviations beyond which a sample counts less
LEAST_SHARE = 0.007  # of the whole variance, for each component
MOST_ABSENT = 0.34  # of a point's samples
FEWEST_POINTS = 50
FAINT_MODE = 0.25  # of the smoother; leaving out a fainter one only shortens a step
UPDATES = 6


class Comparison(NamedTuple):
    """Of a group's volumes at the points that they hold."""

    points: np.ndarray  # those points' positions among the ones given
    scores: np.ndarray  # (volumes, points): the misfit's slope by each value
    weights: np.ndarray  # (points,): the inverse of each one's noise variance
    modes: np.ndarray  # (volumes, modes), orthonormal: the eigenvectors of S, the mean first
    shrinkage: np.ndarray  # (modes,): their eigenvalues
    samples: np.ndarray  # (modes, 4, points): the smoothed values and slopes, in those modes
    misfit: float  # the negative log likelihood of one value, doubled
    scatter: np.ndarray  # (volumes,): of its residuals, relative to the usual; NaN if it is absent
    correlation: np.ndarray  # (volumes,): with its prediction


class Predictor:
    """For one group. It keeps the variances that it has found, as the start for the next."""

    def __init__(self, bvals: np.ndarray, bvecs: np.ndarray) -> None:
        self.count = count = len(bvals)
        self.basis, self.kernels = np.zeros((count, 0)), np.zeros((1, 0, 0))
        if count >= 4 and bvals.all():
            features = (
                outer_products(bvecs),
                orthonormal_monomials_at(bvecs),
                np.log(bvals)[:, None],
            )
            centred = np.hstack([each - each.mean(axis=0) for each in features])
            vectors, sizes, _ = np.linalg.svd(centred, full_matrices=False)
            self.basis = vectors[:, sizes > 0.02]
            square, fourth, level = (self.basis.T @ f @ (f.T @ self.basis) for f in features)
            legendre = 1.5 * square, (35 * fourth - 30 * square) / 8
            self.kernels = np.array([np.eye(len(level)), *legendre, level])
        self.shares = np.full(len(self.kernels), 1 / len(self.kernels))

    def _fit(self, values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """σ², and the modes of S with their eigenvalues, by maximum likelihood.

        The updates are those of Zhou, Hu, Zhou and Lange (2019), which keep each variance positive.
        """
        centred = (values - values.mean(axis=0)) * np.sqrt(weights / len(weights))
        total = max(float(np.vdot(centred, centred)), 1e-12)
        inside = self.basis.T @ centred
        variance, spare = total / (self.count - 1), self.count - 1 - len(inside)
        scatter = inside @ inside.T / variance
        outside = max(self.count - 1 - np.trace(scatter), 0)
        for _ in range(UPDATES):
            inverse = np.linalg.inv(np.tensordot(self.shares, self.kernels, 1))
            seen = np.tensordot(self.kernels, inverse @ scatter @ inverse, 2) + 1e-9
            expected = np.tensordot(self.kernels, inverse, 2) + 1e-9
            seen[0] += outside / self.shares[0] ** 2
            expected[0] += spare / self.shares[0]
            self.shares = np.maximum(self.shares * np.sqrt(np.abs(seen / expected)), LEAST_SHARE)
        sizes, vectors = np.linalg.eigh(np.tensordot(self.shares, self.kernels, 1))
        modes = np.column_stack([np.full(self.count, self.count**-0.5), self.basis @ vectors])
        shrinkage = np.append(1, (1 - self.shares[0] / sizes).clip(0))
        return self.shares[0] * variance, modes.astype("f4"), shrinkage.astype("f4")

    def compare(self, samples: np.ndarray) -> Comparison | None:
        """`samples` are as `Scale.sample` gives them. None if too few points are left."""
        absent = np.isnan(samples[:, 0])
        points = np.flatnonzero(absent.mean(axis=0) <= MOST_ABSENT)
        if len(points) < FEWEST_POINTS:
            return None
        samples, absent = samples.take(points, axis=2), absent.take(points, axis=1)
        if absent.any():
            usual = mean_of_present(samples).astype(np.float32)
            samples = np.where(absent[:, None], usual, samples)
        values = cleaned = samples[:, 0]
        weights = np.ones(len(points), np.float32)
        for _ in range(2):
            noise, modes, shrinkage = self._fit(cleaned, weights)
            freedom = 1 - modes**2 @ shrinkage[:, None]
            left = cleaned - modes * shrinkage @ (modes.T @ cleaned)
            misfit = np.einsum("np,np->p", cleaned - cleaned.mean(axis=0), left)
            distance = misfit.clip(0) / np.float32(noise)  # rounding can take it below zero
            weights = (TAILS + self.count - 1) / (TAILS + distance)
            predicted = cleaned - left / freedom  # from the other volumes alone
            residuals = np.where(absent, 0, values - predicted)
            deviations = np.abs(residuals) * np.sqrt(freedom * weights / np.float32(noise))
            # An outlier must not spoil the predictions of the others.
            cleaned = predicted + residuals / np.maximum(deviations / OUTLYING, 1)

        held = np.count_nonzero(~absent, axis=1)
        scatter = deviations.sum(axis=1) / np.where(held >= FEWEST_POINTS, held, np.nan)
        scatter /= median(scatter[np.isfinite(scatter)]) + 1e-12
        # But a volume that is far out of line as a whole must be drawn in.
        allowed = OUTLYING * np.fmax(scatter, 1).astype("f4")[:, None]
        weights = weights / np.float32(noise)
        scores = residuals * freedom * weights / np.maximum(deviations / allowed, 1) ** 2
        size = np.log(noise) - np.log(1 - shrinkage[1:]).sum() / (self.count - 1)
        tails = (TAILS + self.count - 1) / (self.count - 1) * np.log1p(distance / TAILS).mean()
        strong = shrinkage > FAINT_MODE
        modes, shrinkage = modes[:, strong], shrinkage[strong]
        smoothed = np.tensordot((modes * shrinkage).T, samples, 1)
        correlation = _correlation(predicted + residuals, predicted)
        return Comparison(
            points, scores, weights, modes, shrinkage, smoothed, size + tails, scatter, correlation
        )


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    first, second = (rows - rows.mean(axis=1, keepdims=True) for rows in (first, second))
    energy = np.vecdot(first, first) * np.vecdot(second, second)
    return np.vecdot(first, second) / np.sqrt(energy + 1e-20)
