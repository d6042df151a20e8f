"""The likelihood of the samples themselves, made Gaussian again about each round's estimate.

At high b the logarithm of a sample is biased, and a voxel's own fit is too noisy to weigh it. So a
model that `denoises_samples` takes a Gauss-Newton step on the signal in each round, from the
denoised estimate. Where there is a noise floor the model is the mean magnitude, and samples that
lie in the floor lose their say. The model's prior within a voxel joins that step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtifit_psd.denoise.field import Gaussian, as_triangles
from dtifit_psd.denoise.likelihood import to_fitted
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.samples import BEYOND_NOISE
from dtifit_psd.fitting.signal_model import VoxelPrior
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.uncertainty import precision
from dtifit_psd.uncertainty.floor import rician_mean
from dtifit_psd.uncertainty.residuals import sample_weights

# Chosen. In the floor nothing else would limit a step: it has this precision against moving, and
# changes no sample's logarithm by more than LONGEST_STEP. No prediction leaves LOG_RANGE of the
# voxel's largest sample.
DAMPING, LONGEST_STEP, LOG_RANGE = 0.1, 1.5, (-12.0, 1.0)


class Samples(NamedTuple):
    """Some voxels' samples. Voxels run along the first axis of each field."""

    signal: np.ndarray  # (voxels, volumes), in standard deviations of the noise
    weights: np.ndarray | None
    log_noise: np.ndarray  # (voxels, 1)
    log_peak: np.ndarray  # (voxels, 1): of the voxel's unit, over the noise
    basis: np.ndarray | None  # `to_fitted`, under a gradient field
    plain: np.ndarray  # (voxels, parameters): the constrained fit

    @classmethod
    def of(cls, fit: VoxelFit, noise: np.ndarray) -> "Samples":
        design, weights = fit.design, sample_weights(fit)
        basis, peak = to_fitted(design, fit.chunk.distortion), (fit.unit / noise)[:, None]
        others = fit.estimate.coefficients[design.constrained_columns].T
        plain = np.column_stack([np.log(fit.s0), others * precision.parameter_scales(design)])
        signal = fit.observations.signal.T
        return cls(
            np.where(signal < -BEYOND_NOISE, 0, signal) * peak,
            None if weights is None else weights.T,
            np.log(noise)[:, None],
            np.log(peak),
            None if fit.chunk.distortion is None else basis,
            np.einsum("...ij,...j->...i", np.linalg.inv(basis), plain),
        )

    def part(self, which: slice | np.ndarray) -> "Samples":
        return Samples._make(None if rows is None else rows[which] for rows in self)


@dataclass(frozen=True)
class SampleLikelihood:
    """Of a field. `read` gives a block's samples, since a whole scan's would fill the memory."""

    design: Design
    read: Callable[[slice], Samples]
    corrects_floor: bool = False
    prior: VoxelPrior | None = None

    def with_noise(self, noise: np.ndarray) -> "SampleLikelihood":
        """Had the samples been greater by `noise`, (voxels, volumes)."""

        def read(block: slice) -> Samples:
            samples = self.read(block)
            return samples._replace(signal=samples.signal + noise[block])

        return replace(self, read=read)

    def _columns(self, samples: Samples) -> np.ndarray:
        columns = precision.parameter_columns(self.design)
        return columns @ to_fitted(self.design, None)[0] if samples.basis is None else columns

    def log_change(self, samples: Samples, change: np.ndarray) -> np.ndarray:
        """What a `change` of the parameters adds to the log signal, (voxels, volumes)."""
        if samples.basis is not None:
            change = np.einsum("vij,vj->vi", samples.basis, change)
        return change @ self._columns(samples).T

    def expected(self, samples: Samples, estimate: np.ndarray) -> tuple[np.ndarray, ...]:
        """The samples' means, their derivatives by the log signal, and their variances."""
        logs = self.log_change(samples, estimate) - samples.log_noise
        snr = np.exp(logs.clip(*(samples.log_peak + limit for limit in LOG_RANGE)))
        return rician_mean(snr) if self.corrects_floor else (snr, snr, np.ones(1))

    def step(
        self, samples: Samples, estimate: np.ndarray, strength: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean (voxels, parameters) and precision of the Gaussian about `estimate`.

        The prior counts `strength` times, since the denoiser divides the whole by that.
        """
        mean, slope, variance = self.expected(samples, estimate)
        weights = (
            slope / variance if samples.weights is None else samples.weights * slope / variance
        )
        columns = self._columns(samples)
        matrices = precision.weighted_products(columns, (weights * slope).T, columns)
        gradient = (weights * (samples.signal - mean)) @ columns
        if (basis := samples.basis) is not None:
            matrices, gradient = basis.mT @ matrices @ basis, (gradient[:, None] @ basis)[:, 0]
        np.einsum("vii->vi", matrices)[:] += DAMPING
        if self.prior:
            gradient += self.prior(estimate, matrices, strength)
        step = np.linalg.solve(matrices, gradient[..., None])[..., 0]
        longest = np.abs(self.log_change(samples, step)).max(axis=1, keepdims=True)
        return estimate + step / np.maximum(longest / LONGEST_STEP, 1), matrices

    def fit(
        self, into: Gaussian, start: np.ndarray | None, steps: int, strength: float, block: slice
    ) -> None:
        """Write a block's Gaussian after `steps` from `start`, or else from the plain fit."""
        samples = self.read(block)
        estimate = samples.plain if start is None else start[:, block].T
        for _ in range(steps):
            estimate, matrices = self.step(samples, estimate, strength)
        into.mean[:, block], into.precision[:, block] = estimate.T, as_triangles(matrices)
