"""The stage between the voxels' own fits and their maps, in which a voxel needs its neighbours.

A first pass fits every voxel and keeps its residuals' size, from which the noise is pooled. A
second pass gives the error bars.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dtifit_psd.model.fitting import LARGEST_STORED
from dtifit_psd.model.maps import Maps
from dtifit_psd.model.status import Status
from dtifit_psd.pipeline.chunks import Fitted, Job, Voxels
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.workers import single_threaded_blas
from dtifit_psd.uncertainty import ERROR_BARS, NOISE_MAPS
from dtifit_psd.uncertainty.availability import require_available
from dtifit_psd.uncertainty.error_bars import ErrorBars
from dtifit_psd.uncertainty.lattice import Lattice
from dtifit_psd.uncertainty.noise import pooled_noise, summarise
from dtifit_psd.uncertainty.residuals import shell_residuals

Tick = Callable[[int], object]


class _ResidualsJob(Job):
    def map_rows(self, maps: Maps, voxels: Voxels) -> dict[str, np.ndarray]:
        summary = summarise(shell_residuals(maps.fit), maps.fit.unconstrained.unit)
        return super().map_rows(maps, voxels) | {"residuals": summary}


class _ErrorBarsJob(Job):
    def map_rows(self, maps: Maps, voxels: Voxels) -> dict[str, np.ndarray]:
        assert voxels.pooled is not None
        bars = ErrorBars(maps.fit, noise=voxels.pooled[0])
        return {name: bars.rows(name).astype(self.float_type) for name in self.maps}


@dataclass(frozen=True)
class SpatialFit:
    """A job that asks for the noise or error bars. `one_pass` runs any job on workers."""

    job: Job
    voxels: Voxels
    one_pass: Callable[[Job, Voxels, Tick], Fitted]
    jobs: int
    progress: bool

    def run(self, tick: Tick) -> Fitted:
        job = self.job
        require_available(job.maps, job.design)
        own_maps = tuple(name for name in job.maps if name not in (*NOISE_MAPS, *ERROR_BARS))
        first = _ResidualsJob(**vars(replace(job, maps=(*own_maps, "S0"))))
        fitted = self.one_pass(first, self.voxels, tick)
        is_fitted = Status.FITTED.is_set(fitted.maps["status"][0])
        if not is_fitted.any():  # the caller refuses such a fit, and says why
            return fitted
        with single_threaded_blas():
            noise = pooled_noise(fitted.maps.pop("residuals"), self._lattice())
        if error_bars := tuple(name for name in job.maps if name in ERROR_BARS):
            fitted.maps |= self._error_bars(error_bars, noise)
        for name, values in (("noise", noise), ("SNR", fitted.maps["S0"][0] / noise)):
            bounded = np.minimum(values, LARGEST_STORED)
            fitted.maps[name] = np.where(is_fitted, bounded, 0)[None].astype(job.float_type)
        return fitted

    def _lattice(self) -> Lattice | None:
        """None for voxels that are not an image, such as a list of them."""
        voxels = self.voxels
        if len(voxels.shape) not in (2, 3):
            return None
        return Lattice.of(voxels.numbers, voxels.shape, voxels.voxel_size)

    def _error_bars(self, names: tuple[str, ...], noise: np.ndarray) -> dict[str, np.ndarray]:
        job = _ErrorBarsJob(**vars(replace(self.job, maps=names, tallies=(), probe_share=0)))
        with progress_bar(self.progress, "Error bars", len(self.voxels), "voxel") as tick:
            return self.one_pass(job, replace(self.voxels, pooled=noise[None]), tick).maps
