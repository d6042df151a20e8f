"""The stage between the voxels' own fits and their maps, in which a voxel needs its neighbours.

A first pass fits every voxel as usual and keeps its residuals' size, from which the noise is
pooled. Then either a second pass gives the error bars, or the fits are denoised, constrained again,
and their maps replace the first ones.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dtifit_psd.denoise.blocks import Threads
from dtifit_psd.denoise.likelihood import DenoisedFit, likelihood_rows
from dtifit_psd.denoise.stage import Denoised, denoise
from dtifit_psd.errors import InputError
from dtifit_psd.fitting.maps import Maps
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.voxel_fit import LARGEST_STORED
from dtifit_psd.imaging.lattice import Lattice
from dtifit_psd.io.voxels import Tick
from dtifit_psd.notes import name_shape
from dtifit_psd.pipeline.chunks import Fitted, Job, Voxels
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.threads import single_threaded_blas
from dtifit_psd.uncertainty import ERROR_BARS, NOISE_MAPS
from dtifit_psd.uncertainty.availability import require_available
from dtifit_psd.uncertainty.error_bars import ErrorBars
from dtifit_psd.uncertainty.noise import pooled_noise, summarise
from dtifit_psd.uncertainty.residuals import shell_residuals

BEFORE_DENOISING = {"plain_FA": "FA", "plain_MD": "MD"}  # for the report
# These describe the samples, or serve to check them, so denoising leaves them as they are.
OF_THE_SAMPLES = ("outliers", "implausible", "mask", "mean_weighted", "unconstrained_FA", "bvec_V1")
OF_THE_CONSTRAINT = np.uint8(Status.CONSTRAINED | Status.UNCERTIFIED)
EVIDENCE = ("mean", "precision", "scores", "unit")


class _FirstPass(Job):
    extra_cost = 3

    def map_rows(self, maps: Maps, voxels: Voxels) -> dict[str, np.ndarray]:
        fit, rows = maps.fit, super().map_rows(maps, voxels)
        residuals = shell_residuals(fit)
        rows["residuals"] = summarise(residuals, fit.unconstrained.unit)
        if self.design.settings.denoise:
            rows |= likelihood_rows(fit, residuals)
        return rows


class _ErrorBarsPass(Job):
    extra_cost = 20

    def map_rows(self, maps: Maps, voxels: Voxels) -> dict[str, np.ndarray]:
        assert voxels.noise is not None
        bars = ErrorBars(maps.fit, *voxels.noise)
        return {name: bars.rows(name).astype(self.float_type) for name in self.maps}


@dataclass(frozen=True)
class SpatialFit:
    """A job with denoising, the noise or error bars. `one_pass` runs any job on workers."""

    job: Job
    voxels: Voxels
    one_pass: Callable[[Job, Voxels, Tick], Fitted]
    jobs: int
    progress: bool

    def run(self, tick: Tick) -> Fitted:
        job, lattice = self.job, self._lattice()
        require_available(job.maps, job.design)
        own_maps = {BEFORE_DENOISING.get(name, name) for name in job.maps} | {"S0"}
        own_maps -= {*NOISE_MAPS, *ERROR_BARS}
        first = _FirstPass(**vars(replace(job, maps=tuple(own_maps))))
        fitted = self.one_pass(first, self.voxels, tick)
        is_fitted = Status.FITTED.is_set(fitted.maps["status"][0])
        if not is_fitted.any():  # the caller refuses such a fit, and says why
            return fitted

        noise, freedom = pooled_noise(fitted.maps.pop("residuals"), lattice)
        later = {
            name: fitted.maps[of].copy()
            for name, of in BEFORE_DENOISING.items()
            if name in job.maps
        }
        for name, values in (("noise", noise), ("SNR", fitted.maps["S0"][0] / noise)):
            bounded = np.minimum(values, LARGEST_STORED)
            later[name] = np.where(is_fitted, bounded, 0)[None].astype(job.float_type)
        if lattice and job.design.settings.denoise:
            self._denoise(fitted, noise, lattice)
        elif error_bars := tuple(name for name in job.maps if name in ERROR_BARS):
            later |= self._error_bars(error_bars, np.stack([noise, freedom]))
        fitted.maps |= later
        return fitted

    def _lattice(self) -> Lattice | None:
        """None for voxels that are not an image, such as a list of them."""
        voxels = self.voxels
        if len(voxels.shape) in (2, 3):
            return Lattice.of(voxels.numbers, voxels.shape, voxels.voxel_size)
        if self.job.design.settings.denoise:
            shape = name_shape((*voxels.shape, len(self.job.design.matrix)))
            raise InputError(
                f"data has shape {shape}, so its voxels' neighbours are unknown. Denoising needs "
                "two or three axes of space before the volumes: pass the image, with a mask."
            )
        return None

    def _error_bars(self, names: tuple[str, ...], noise: np.ndarray) -> dict[str, np.ndarray]:
        job = _ErrorBarsPass(
            **vars(replace(self.job, maps=names, slice_sums=(), subsample_share=0))
        )
        with progress_bar(self.progress, "Error bars", len(self.voxels), "voxel") as tick:
            return self.one_pass(job, replace(self.voxels, noise=noise), tick).maps

    def _denoise(self, fitted: Fitted, noise: np.ndarray, lattice: Lattice) -> None:
        evidence = {name: fitted.maps.pop(name) for name in EVIDENCE}
        bar = partial(progress_bar, self.progress)
        with single_threaded_blas(), closing(Threads(self.jobs)) as threads:
            denoised = denoise(evidence, noise, lattice, self.job.design, threads, bar)
            replace_maps = partial(self._replace_maps, fitted, denoised, evidence["unit"][0])
            threads.each_block(replace_maps, len(denoised.voxels), self.job.chunk_size)
        fitted.denoising = denoised.outcome

    def _replace_maps(
        self, fitted: Fitted, denoised: Denoised, units: np.ndarray, block: slice
    ) -> None:
        """Constrain a block of the denoised voxels, and write their maps over the plain ones."""
        job, which = self.job, denoised.voxels[block]
        voxels = self.voxels.part(which)
        posterior = denoised.posterior.part(block)
        fit = DenoisedFit(
            posterior,
            units[which],
            job.design,
            voxels.stored,
            voxels.sample_weights(),
            voxels.grad_dev,
        )
        plain_status = fitted.maps["status"][0, which]
        fit.status = (plain_status & ~OF_THE_CONSTRAINT) | (fit.status & OF_THE_CONSTRAINT)
        maps, sound = Maps(fit, job.orientation), np.flatnonzero(fit.fitted)
        for name, rows in fitted.maps.items():
            if name not in OF_THE_SAMPLES:
                rows[:, which[sound]] = maps.rows(name, job.float_type)[:, sound]
