"""The passes over a scan's voxels, and the steps between them that need a voxel's neighbours.

A plain fit is one pass. Otherwise the first pass keeps each voxel's parameters and the size of its
residuals, from which the noise is pooled. Any denoising then changes the parameters, and a last
pass makes the maps from them.
"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.chunk import Chunk
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.io.voxels import Tick
from dtifit_psd.notes import Notes, name_shape
from dtifit_psd.pipeline.chunks import Fitted, Job
from dtifit_psd.pipeline.parallel import MOST_THREADS, share_chunks
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.voxels import Rows, Voxels
from dtifit_psd.plausibility.summary import subsample_share
from dtifit_psd.threads import single_threaded_blas
from dtifit_psd.uncertainty.availability import FROM_THE_NOISE, require_available, why_unavailable

if TYPE_CHECKING:
    from dtifit_psd.imaging.lattice import Lattice

OF_THE_CONSTRAINT = np.uint8(Status.CONSTRAINED | Status.UNCERTIFIED)


def fit_in_chunks(
    job: Job,
    voxels: Voxels,
    jobs: int,
    tick: Tick = lambda count: None,
    progress: bool = False,
) -> Fitted:
    """Estimate, denoise, constrain and make the maps of `job`, on up to `jobs` cores.

    `tick` is told of the voxels as they are fitted. With `progress`, later steps show bars.
    """
    design = job.design
    require_available(job.maps, design)
    if design.settings.method == "robust":
        from dtifit_psd.pipeline.outlier_rates import with_outlier_rates

        voxels = with_outlier_rates(job, voxels, min(jobs, MOST_THREADS))
    job = replace(job, subsample_share=subsample_share(len(design.matrix), len(voxels)))
    if not job.uses_noise:
        return share_chunks(job, voxels, tick, jobs)

    lattice = _lattice(voxels, design)
    fitted = share_chunks(_first_pass(job), voxels, tick, jobs)
    if not Status.FITTED.is_set(fitted.maps["status"]).any():
        return fitted  # the caller refuses such a fit, and says why
    _pool_noise(fitted.kept, lattice)
    if design.settings.denoise and lattice:
        fitted.denoising = _denoise(job, voxels, fitted, lattice, jobs, progress)
    later = replace(job, maps=tuple(name for name in job.maps if name not in fitted.maps))
    fitted.maps |= maps_from_parameters(later, voxels, fitted.kept, jobs, progress)
    return fitted if job.keep else replace(fitted, kept={})


def maps_from_parameters(
    job: Job, voxels: Voxels, kept: Rows, jobs: int, progress: bool = False
) -> Rows:
    """The maps of `job`, from a fit's `kept` rows, to which the noise is added if it is needed."""
    require_available(job.maps, job.design)
    voxels, job = replace(voxels, kept=kept), replace(job, keep=frozenset())
    if job.needs.intersection(FROM_THE_NOISE) and "noise" not in kept:
        measure = replace(job, maps=(), keep=frozenset({"residuals"}))
        kept |= share_chunks(measure, voxels, lambda count: None, jobs).kept
        _pool_noise(kept, _lattice(voxels, job.design))
    is_slow = progress and "error bars" in job.needs
    with progress_bar(is_slow, "Error bars", len(voxels), "voxel") as tick:
        return share_chunks(job, voxels, tick, jobs).maps


def check_noise(job: Job, voxels: Voxels, name: str, notes: Notes) -> None:
    """If `job` rests on the noise, warn where the scan `name` no longer shows it."""
    if job.uses_noise:
        from dtifit_psd.pipeline.noise_check import warn_if_denoised

        warn_if_denoised(voxels, job.design.table, name, notes)


def _first_pass(job: Job) -> Job:
    """It makes the maps that nothing later will change, and keeps what the others need."""
    declared, keep = job.design.model.spec.map_named, {"parameters", "residuals"}
    if "error bars" in job.needs or job.design.model.spec.denoises_samples:
        keep.add("outlier_probability")
    maps = [name for name in job.maps if declared[name].needs not in FROM_THE_NOISE]
    if job.design.settings.denoise:
        keep.add("likelihood")
        maps = [name for name in maps if declared[name].before_denoising]
    return replace(job, maps=tuple(maps), keep=job.keep | keep)


def _lattice(voxels: Voxels, design: Design) -> "Lattice | None":
    """None for voxels that are not an image, such as a list of them."""
    from dtifit_psd.imaging.lattice import Lattice

    if len(voxels.shape) in (2, 3):
        return Lattice.of(voxels.numbers, voxels.shape, voxels.voxel_size)
    if design.settings.denoise:
        raise InputError(
            f"data has shape {name_shape((*voxels.shape, len(design.matrix)))}, so its voxels' "
            "neighbours are unknown. Denoising needs two or three axes of space before the "
            "volumes: pass the image, with a mask."
        )
    return None


@np.errstate(all="ignore")
def _pool_noise(kept: Rows, lattice: "Lattice | None") -> None:
    from dtifit_psd.uncertainty.noise import pooled_noise

    noise, freedom = pooled_noise(kept.pop("residuals"), lattice)
    kept |= {"noise": noise[None], "freedom": freedom[None], "SNR": kept["s0"] / noise}


def _denoise(
    job: Job, voxels: Voxels, fitted: Fitted, lattice: "Lattice", jobs: int, progress: bool
) -> dict[str, Any]:
    """Replace the kept parameters by denoised and constrained ones. Returns what was done."""
    from dtifit_psd.denoise.blocks import Threads
    from dtifit_psd.denoise.likelihood import denoised_fit, posterior_rows
    from dtifit_psd.denoise.stage import denoise

    def restored(which: np.ndarray) -> VoxelFit:
        part = replace(voxels, kept=kept).part(which)
        chunk = Chunk(job.design, part.stored, part.sample_weights(), part.grad_dev)
        return VoxelFit.restore(chunk, part.kept)

    def constrain(block: slice) -> None:
        which, posterior = denoised.voxels[block], denoised.posterior.part(block)
        plain = restored(which)
        samples = plain.chunk.as_stored, plain.chunk.weights, plain.chunk.grad_dev
        fit = denoised_fit(posterior, plain.unit, job.design, *samples)
        rows, sound = fit.parameters(), np.flatnonzero(fit.fitted)
        rows["status"] = plain.status[None] & ~OF_THE_CONSTRAINT | fit.status & OF_THE_CONSTRAINT
        del rows["unconstrained"]  # it stays that of the samples, by which they are judged
        if "posterior" in kept:
            rows["posterior"] = posterior_rows(posterior, fit, denoised.outcome["strength"])
        for name, values in rows.items():
            kept[name][:, which[sound]] = values[:, sound]
        if "capped" in rows:  # it is the denoised fit that a cap holds, or does not
            more_implausible.append(
                int(restored(which).implausible.sum() - plain.implausible.sum())
            )

    kept, more_implausible = fitted.kept, list[int]()
    threads, bar = Threads(jobs), partial(progress_bar, progress)
    with single_threaded_blas():
        denoised = denoise(kept, kept["noise"][0], lattice, job.design, threads, bar, restored)
        if (job.keep or "error bars" in job.needs) and not why_unavailable("FA_sd", job.design):
            kept["posterior"] = np.zeros((len(denoised.posterior.precision), len(voxels)))
        threads.each_block(constrain, len(denoised.voxels), job.chunk_size)
    fitted.summary.counts["implausible"] += sum(more_implausible)
    return denoised.outcome
