"""Hold a scan's whole volumes in memory, and take them through the stages that change them."""

from dataclasses import replace
from typing import Any

import numpy as np

from dtifit_psd.errors import SettingError
from dtifit_psd.fitting.samples import check_weights
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.tissue import enclosed, is_tissue
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io import companions
from dtifit_psd.io.streaming import require_memory, scaled, stream_volumes
from dtifit_psd.io.voxels import Tick
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.chunks import Job
from dtifit_psd.pipeline.passes import fit_in_chunks
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.voxels import SamplesInVolumes, Voxels


@np.errstate(over="ignore")
def whole_volumes(scan: Scan, jobs: int, tick: Tick) -> Volumes:
    image, used = scan.image, scan.table.used
    require_memory(image, 4 * len(used) * image.grid.size * (2 if scan.weights else 1))
    shape = len(used), *image.grid.shape[::-1]
    signal, weights = np.empty(shape, np.float32), None

    def keep(row: int, volume: np.ndarray) -> None:
        signal[row] = scan.marked(row, scaled(image, volume)).reshape(shape[1:])
        tick(1)

    stream_volumes(image, used, keep, jobs)
    if scan.weights:
        weights = np.empty(shape, np.float32)
        companions.stream_lined_up(
            scan.weights, image, used, weights.reshape(len(used), -1).__setitem__
        )
        check_weights(weights, str(scan.weights.path))
    return Volumes(image.grid, scan.table, signal, weights, scan.series_numbers)


def _plain_fa(scan: Scan, volumes: Volumes, jobs: int) -> np.ndarray:
    """Flat over the grid, and zero far from any tissue."""
    signal, index = volumes.signal.reshape(len(volumes.signal), -1), scan.mask_index
    if index is None:
        from dtifit_psd.imaging.morphology import dilate

        mean = mean_of_present(signal[row] for row in np.flatnonzero(~volumes.table.reference))
        tissue = enclosed(is_tissue(mean).reshape(volumes.signal.shape[1:]), (1, 2))
        index = np.flatnonzero(dilate(tissue, 3))
    job = Job(build_design(volumes.table, FitSettings()), ("FA",), masked=True)
    fa = np.zeros(volumes.grid.size, np.float32)
    if index.size:
        voxels = Voxels(SamplesInVolumes(signal, index), index)
        fa[index] = fit_in_chunks(job, voxels, jobs).maps["FA"][0]
    return fa


def apply_stages(
    scan: Scan,
    settings: FitSettings,
    jobs: int,
    progress: bool = False,
    with_fa: bool = False,
    uses_noise: bool = True,
) -> Scan:
    """The scan as `--align` and its `inputs.stages` leave it. Without any, no sample is read yet.

    `with_fa` keeps the FA of the scan before it was aligned. `uses_noise` is whether the fit may.
    """
    if scan.reversed and not settings.align:
        raise SettingError("A reversed run is used while aligning. Set align too.")
    if not (settings.align or scan.inputs.stages):
        return scan
    with progress_bar(progress, "Reading", len(scan.table.used), "volume") as tick:
        volumes = whole_volumes(scan, jobs, tick)
    if settings.align:
        from dtifit_psd.pipeline.stages.aligning import Aligner

        before = _plain_fa(scan, volumes, jobs) if with_fa else None
        aligner = Aligner(scan, settings, jobs, progress, uses_noise)
        volumes = aligner(volumes, scan.notes)
        scan = replace(
            scan, alignment=aligner.found, unaligned_fa=before, was_denoised=aligner.was_denoised
        )
    for stage in scan.inputs.stages:
        volumes = stage(volumes, scan.notes)
    image = replace(scan.image, dtype=np.dtype(np.float32), slope=1.0, intercept=0.0)
    absorbed: dict[str, Any] = dict.fromkeys(("weights", "slice_weights", "absent"))
    return replace(scan, image=image, table=volumes.table, volumes=volumes, **absorbed)
