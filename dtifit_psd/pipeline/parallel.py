"""Share a scan's chunks among workers. The chunks, and so the results, do not depend on jobs."""

import mmap
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from dtifit_psd.pipeline.chunks import Fitted, Job, Voxels
from dtifit_psd.pipeline.workers import run_tasks, start_method
from dtifit_psd.plausibility.census import probe_share
from dtifit_psd.uncertainty import ERROR_BARS, NOISE_MAPS

CHUNKS_PER_TASK = 4
WORTH_WORKERS = 4_000_000  # samples of a linear fit; less is over before workers would pay off
RELATIVE_COST = {"robust": 3, "nlls": 10}  # where a linear fit is 1


def _shared_maps(job: Job, voxels: Voxels) -> Fitted:
    """Room for every map, in memory that forked workers write to. It is not in /dev/shm."""
    shared = Fitted()
    for name, rows in job.run(voxels.part(slice(0, 1))).maps.items():
        try:
            memory = mmap.mmap(-1, rows.nbytes * len(voxels))
        except OSError as error:
            raise MemoryError from error
        shared.maps[name] = np.frombuffer(memory, rows.dtype).reshape(len(rows), -1)
    return shared


def _fit_in_place(job: Job, voxels: Voxels, shared: Fitted, part: slice) -> Fitted:
    window = Fitted({name: rows[:, part] for name, rows in shared.maps.items()})
    return replace(job.run(voxels.part(part), window), maps={})


def fit_in_chunks(
    job: Job,
    voxels: Voxels,
    jobs: int,
    tick: Callable[[int], object] = lambda count: None,
    progress: bool = False,
) -> Fitted:
    """Every map and slice sum of `job`, on up to `jobs` cores.

    `tick` is told of the voxels as they are fitted. Denoising and error bars come after that, and
    with `progress` they show bars of their own.
    """
    if job.design.settings.method == "robust":
        from dtifit_psd.pipeline.survey import with_outlier_rates

        voxels = with_outlier_rates(job, voxels)
    job = replace(job, probe_share=probe_share(len(job.design.matrix), len(voxels)))
    if not (job.design.settings.denoise or {*job.maps} & {*NOISE_MAPS, *ERROR_BARS}):
        return _share_chunks(job, voxels, tick, jobs)
    from dtifit_psd.pipeline.spatial import SpatialFit

    return SpatialFit(job, voxels, partial(_share_chunks, jobs=jobs), jobs, progress).run(tick)


def _share_chunks(job: Job, voxels: Voxels, tick: Callable[[int], object], jobs: int) -> Fitted:
    """One pass over the voxels."""
    size = job.chunk_size * CHUNKS_PER_TASK
    parts = [slice(at, min(at + size, len(voxels))) for at in range(0, len(voxels), size)]
    cost = RELATIVE_COST.get(job.design.settings.method, 1) + job.extra_cost
    jobs = min(jobs, 1 + len(voxels) * len(job.design.matrix) * cost // WORTH_WORKERS)

    if jobs > 1 and start_method() == "fork":
        fitted = _shared_maps(job, voxels)
        work = partial(_fit_in_place, job, voxels, fitted)
        results = run_tasks(work, parts.__getitem__, len(parts), jobs)
    else:
        fitted = Fitted()
        results = run_tasks(job.run, lambda n: voxels.part(parts[n]), len(parts), jobs)
    sums = {}
    with closing(results):
        for number, result in results:
            if isinstance(result, Exception):
                raise result
            fitted.put(parts[number].start, result, len(voxels))
            sums[number] = replace(result, maps={})
            tick(parts[number].stop - parts[number].start)
    for number in sorted(sums):  # a fixed order of summation
        fitted.add(sums[number].slice_sums)
        fitted.census.add(sums[number].census)
    return fitted
