"""Share a scan's chunks among workers. The chunks, and so the results, do not depend on jobs."""

import mmap
import threading
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from dtifit_psd.pipeline.chunks import CACHE_LINE, Fitted, Job, odd_cache_lines
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.threads import map_on_threads, single_threaded_blas

# These are chosen from timings on two cores. Results do not depend on them.
CHUNKS_PER_TASK = 4
EVEN_SHARES = 4  # the number of large chunks is a multiple of this
# In samples of a linear fit: less is over before another thread, or process, would pay off.
WORTH_THREAD, WORTH_WORKERS = 1_000_000, 4_000_000
WORTH_MORE_THAN_THREADS = 64_000_000
MOST_THREADS = 4  # they start faster than processes, but more would wait for the GIL
RELATIVE_COST = {"robust": 3, "nlls": 10}  # where a linear fit is 1


def _shared_array(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """In memory that forked workers write to. It is not in /dev/shm."""
    try:
        memory = mmap.mmap(-1, shape[0] * shape[1] * dtype.itemsize)
    except OSError as error:
        raise MemoryError from error
    return np.frombuffer(memory, dtype).reshape(shape)


def _fit_in_place(job: Job, voxels: Voxels, shared: Fitted, part: slice) -> Fitted:
    return replace(job.run(voxels.part(part), shared.window(part)), maps={}, kept={})


def share_chunks(job: Job, voxels: Voxels, tick: Callable[[int], object], jobs: int) -> Fitted:
    """One pass over the voxels."""
    cost = job.extra_cost + (1 if voxels.kept else RELATIVE_COST.get(job.design.settings.method, 1))
    work = len(voxels) * len(job.design.matrix) * cost
    job = replace(job, large_chunks=job.stays_in_kernel(voxels))
    parts = _parts(job, len(voxels))
    workers = min(jobs, 1 + work // WORTH_WORKERS)
    if job.large_chunks and (workers <= MOST_THREADS or work < WORTH_MORE_THAN_THREADS):
        threads = min(jobs, 1 + work // WORTH_THREAD, MOST_THREADS)
        fitted, results = _fit_on_threads(job, voxels, parts, tick, threads)
    else:
        # Two threads lose less to the GIL than processes take to hand over a denoiser's rows.
        on_threads = workers <= (2 if "likelihood" in job.keep else 1)
        share = _fit_on_threads if on_threads else _fit_on_processes
        fitted, results = share(job, voxels, parts, tick, workers)
    for result in results:  # in a fixed order of summation
        fitted.add(result.slice_sums)
        fitted.summary.add(result.summary)
    return fitted


def _parts(job: Job, voxels: int) -> list[slice]:
    """What a worker fits at a time. Large chunks are evened out, so that threads end together."""
    size = job.chunk_size * (1 if job.large_chunks else CHUNKS_PER_TASK)
    if job.large_chunks and voxels > size:
        count = EVEN_SHARES * ceil(voxels / (size * EVEN_SHARES))
        size = odd_cache_lines(ceil(voxels / (count * CACHE_LINE)))
    return [slice(first, min(first + size, voxels)) for first in range(0, voxels, size)]


def _fit_on_threads(
    job: Job, voxels: Voxels, parts: list[slice], tick: Callable[[int], object], jobs: int
) -> tuple[Fitted, list[Fitted]]:
    """The maps, and each part's other results."""
    fitted, making_room = Fitted(), threading.Lock()

    def fit_part(part: slice) -> Fitted:
        result = job.run(voxels.part(part))
        with making_room:
            fitted.make_room(result, len(voxels))
        fitted.put(part.start, result, len(voxels))
        tick(part.stop - part.start)
        return replace(result, maps={}, kept={})

    # Finding the BLAS libraries takes longer than fitting a few voxels does.
    with single_threaded_blas() if len(parts) > 1 else nullcontext():
        return fitted, map_on_threads(fit_part, parts, jobs)


def _fit_on_processes(
    job: Job, voxels: Voxels, parts: list[slice], tick: Callable[[int], object], jobs: int
) -> tuple[Fitted, list[Fitted]]:
    """As `_fit_on_threads`."""
    from dtifit_psd.pipeline.workers import run_tasks, start_method

    fitted = Fitted()
    if start_method() == "fork":
        fitted.make_room(job.run(voxels.part(slice(0, 1))), len(voxels), _shared_array)
        work = partial(_fit_in_place, job, voxels, fitted)
        results = run_tasks(work, parts.__getitem__, len(parts), jobs)
    else:
        results = run_tasks(job.run, lambda n: voxels.part(parts[n]), len(parts), jobs)
    others = {}
    with closing(results):
        for number, result in results:
            if isinstance(result, Exception):
                raise result
            fitted.put(parts[number].start, result, len(voxels))
            others[number] = replace(result, maps={}, kept={})
            tick(parts[number].stop - parts[number].start)
    return fitted, [others[number] for number in sorted(others)]
