"""`--denoise local` for a model that `denoises_samples`: the same rounds, with a refit in each.

Its strength is chosen as in strength.py, but by the error of the fitted signal, since the samples
are all that is free of bias. The made-up noise is added to them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dtifit_psd.denoise.blocks import Threads
from dtifit_psd.denoise.field import TENSOR_BLOCKS, Field, Gaussian, as_matrices
from dtifit_psd.denoise.likelihood import made_up_noise
from dtifit_psd.denoise.local import NeighbourPrior, Rules
from dtifit_psd.denoise.samples import SampleLikelihood, Samples
from dtifit_psd.denoise.strength import PERTURBATION
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.uncertainty.floor import has_floor
from dtifit_psd.uncertainty.residuals import shell_residuals

BLOCK_VOXELS = 504  # their matrices stay in the cache
FIRST_STEPS = 2  # without neighbours, who would pass on the bias of the plain fit
SAMPLE_VOXELS = 4000  # fewer than for a tensor, as each has more parameters to judge by
# The most that is chosen for a scan that contradicts the model's prior. Its fits are then far from
# possible ones, and the fitted signal is no guide to the maps. Tuned on two series of unequal gain.
WARY_STRENGTH = 0.6


class RefittingPrior(NeighbourPrior):
    """The denoiser for one field, of which it uses only the lattice."""

    most_steps = 3
    noise_share = 1.1  # tuned; the maps gain from more smoothing than the signal does
    # Tuned on mixtures of compartments fitted to three brains, at SNR 10 and 20.
    rules = Rules(
        own_weight=0.16,
        edge=23.0,
        deviatoric_edge=16.0,
        sharpening=0.07,
        deviatoric_sharpening=1.1,
        spread_share=0.17,
        widening=0.002,
        deviatoric_widening=0.3,
        anisotropy_variance=0.0,
        kept_covariance=0.3,
    )

    def __init__(self, field: Field, threads: Threads, likelihood: SampleLikelihood) -> None:
        super().__init__(field, threads)
        self.likelihood = likelihood
        self.blocks = (*TENSOR_BLOCKS, *likelihood.design.model.further_blocks)

    def alone(self, strength: float) -> Gaussian:
        """Each voxel's fit without its neighbours."""
        count, voxels = sum(self.blocks), len(self.field)
        pairs = count * (count + 1) // 2
        fits = Gaussian(np.empty((count, voxels)), np.empty((pairs, voxels), np.float32))
        work = partial(self.likelihood.fit, fits, None, FIRST_STEPS, strength)
        self.threads.each_block(work, voxels, BLOCK_VOXELS)
        return fits

    def run(
        self, strength: float, tick: Callable[[int], object]
    ) -> tuple[Gaussian, dict[str, Any]]:
        ending = {"noise_floor_corrected": self.likelihood.corrects_floor}
        fits = self.alone(strength)
        # The neighbours are unconstrained, so their word on how to become possible is not taken.
        return Gaussian(self._rounds(fits, strength, tick).mean, fits.precision), ending

    def _renew(self, fits: Gaussian, estimate: np.ndarray, strength: float) -> None:
        work = partial(self.likelihood.fit, fits, estimate, 1, strength)
        self.threads.each_block(work, len(self.field), BLOCK_VOXELS)


class Pilot:
    """Some well-measured voxels, which settle the floor, the model's prior and the strength."""

    def __init__(self, field: Field, threads: Threads, fit: VoxelFit, noise: np.ndarray) -> None:
        self.field, self.threads, design = field, threads, fit.design
        self.samples = samples = Samples.of(fit, noise)
        self.weights = np.ones_like(samples.signal) if samples.weights is None else samples.weights
        likelihood = SampleLikelihood(design, samples.part)
        corrects = design.settings.noise_floor == "correct"
        if design.settings.noise_floor == "auto":
            free = RefittingPrior(field, threads, likelihood).alone(1).mean
            root, present = np.sqrt(self.weights), self.weights > 0
            means = likelihood.expected(samples, free.T)[0]
            spare = max(1 - len(free) / samples.signal.shape[1], 0.1)
            corrects = has_floor((root * samples.signal)[present], (root * means)[present], spare)
        likelihood = replace(likelihood, corrects_floor=corrects)
        denoiser = RefittingPrior(field, threads, likelihood)
        mean, precision = denoiser.alone(1)
        near = denoiser.closeness * (denoiser.neighbours != np.arange(len(field))[:, None])
        near /= np.maximum(near.sum(axis=1, keepdims=True), 1e-300)
        around = np.einsum("vk,vki->vi", near, samples.plain[denoiser.neighbours])
        prior = design.model.voxel_prior(mean.T, np.linalg.inv(as_matrices(precision)), around)
        if prior is None and design.settings.noise_floor == "auto":
            corrects = False  # the correction rests on the model, which this scan contradicts
        self.likelihood = replace(likelihood, corrects_floor=corrects, prior=prior)
        self.most_strength = np.inf if prior else WARY_STRENGTH

        examples = np.stack(list(made_up_noise(design, shell_residuals(fit)))).mT
        self.examples = examples * (fit.unit / noise)[:, None] / np.sqrt(self.weights + 1e-12)

    def _expected(self, likelihood: SampleLikelihood, strength: float) -> np.ndarray:
        denoiser = RefittingPrior(self.field, self.threads, likelihood)
        posterior = denoiser.run(strength, tick=lambda count: None)[0]
        return likelihood.expected(self.samples, posterior.mean.T)[0]

    def risk(self, strength: float) -> float:
        """The squared error of the fitted signal, in variances of the noise, but for a constant."""
        expected = self._expected(self.likelihood, strength)
        misfit = np.sum(self.weights * (expected - self.samples.signal) ** 2, axis=1)
        passed = size = np.zeros(len(misfit))
        for noise in self.examples:
            perturbed = self._expected(self.likelihood.with_noise(PERTURBATION * noise), strength)
            passed = passed + np.vecdot(self.weights * noise, perturbed - expected) / PERTURBATION
            size = size + np.vecdot(self.weights * noise, noise)
        # No voxel may count for much more than a typical one, however corrupt it is.
        counts = 1 / np.maximum(size / (4 * np.median(size) + 1e-300), 1)
        freedom = self.samples.plain.shape[1] * (counts @ passed) / max(counts @ size, 1e-300)
        return float(np.average(misfit, weights=counts) + 2 * RefittingPrior.noise_share * freedom)
