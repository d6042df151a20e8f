"""Read the samples of an opened scan that lie within its mask."""

import numpy as np

from dtifit_psd.errors import NothingFitted
from dtifit_psd.fitting.samples import check_weights
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io import companions
from dtifit_psd.io.streaming import Consumer, stream_volumes
from dtifit_psd.io.voxels import SamplesOnDisk, Tick, read_signal, read_voxels
from dtifit_psd.pipeline.mean_images import MeanImages
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.voxels import Samples, SamplesInVolumes, Voxels


def _in_brain(scan: Scan, means: MeanImages) -> np.ndarray:
    """The automatic mask, flat."""
    from dtifit_psd.imaging.brain_mask import brain_mask

    grid = scan.image.grid
    weighted, reference = (means.volume(of_references) for of_references in (False, True))
    assert weighted is not None
    mask = brain_mask(weighted, grid.voxel_size, scan.notes, str(scan.image.path), reference)
    return mask.ravel(order="F")


def _take_samples(
    scan: Scan, volumes: Volumes, watch: Consumer | None
) -> tuple[np.ndarray, Samples]:
    signal, index = volumes.signal.reshape(len(volumes.signal), -1), scan.mask_index
    for row, volume in enumerate(signal):
        if watch:
            watch(row, volume)
    if index is None:
        index = np.flatnonzero(np.fmax.reduce(signal) > 0)
    return index, SamplesInVolumes(signal, index)


def _within(mask: np.ndarray, index: np.ndarray, samples: Samples) -> tuple[np.ndarray, Samples]:
    inside = np.flatnonzero(mask[index])
    inside = inside[np.argsort(index[inside])]
    if isinstance(samples, SamplesInVolumes):
        return index[inside], SamplesInVolumes(samples.volumes, index[inside])
    assert isinstance(samples, np.ndarray)
    for row in samples:  # in place, to spare a second copy of the scan
        row[: len(inside)] = row[inside]
    return index[inside], samples[:, : len(inside)]


def _read_samples(
    scan: Scan, jobs: int, tick: Tick, watch: Consumer | None
) -> tuple[np.ndarray, Samples]:
    if scan.volumes:
        return _take_samples(scan, scan.volumes, watch)
    image, used, index = scan.image, scan.table.used, scan.mask_index
    if index is None:
        return read_signal(image, used, jobs, tick, watch)
    if not image.seekable:
        return index, read_voxels(image, used, index, jobs, tick, watch)
    if watch:
        stream_volumes(image, used, watch, jobs)
    return index, SamplesOnDisk(image, used, index)


def load_voxels(
    scan: Scan, jobs: int, tick: Tick, watch: Consumer | None = None
) -> tuple[np.ndarray, Voxels]:
    """The numbers of the voxels to fit, and their data.

    watch(row, volume) is shown each volume in use, whole, flat and in its stored units, with NaN
    for a weight of 0. It may be called on another thread, and must copy what it keeps.
    """
    image, used = scan.image, scan.table.used
    watchers, means, comparison = [watch] if watch else [], None, None
    if scan.finds_its_mask:
        watchers.append((means := MeanImages(image, scan.table.reference)).watch)
    if image.series:
        from dtifit_psd.pipeline.pairs.references import ReferenceComparison

        comparison = ReferenceComparison(image, scan.table, scan.alignment is not None)
        watchers.append(comparison.watch)

    def show(row: int, volume: np.ndarray) -> None:
        marked = scan.marked(row, volume)
        for watcher in watchers:
            watcher(row, marked)

    index, samples = _read_samples(scan, jobs, tick, show if watchers else None)
    if means and index.size:
        index, samples = _within(_in_brain(scan, means), index, samples)
    gains_differ = comparison.report(scan.notes) if comparison else False
    if not index.size:
        where = " inside the automatic mask" if scan.masked else ""
        raise NothingFitted(
            f"{image.path}: nothing could be fitted: 0 of {image.grid.size:,} voxels have signal"
            f"{where}. Check the image in a viewer."
        )
    weights = grad_dev = None
    if scan.weights:
        weights = companions.read_weights(scan.weights, image, used, index, scan.notes)
        check_weights(weights, str(scan.weights.path))
    elif scan.volumes and scan.volumes.weights is not None:
        weights = scan.volumes.weights.reshape(len(used), -1).take(index, axis=1)
    if scan.grad_dev:
        grad_dev = companions.read_grad_dev(scan.grad_dev, image, index)
    return index, Voxels(
        samples,
        index,
        weights,
        grad_dev,
        shape=image.grid.shape,
        slice_weights=scan.slice_weights,
        slope=image.slope,
        intercept=image.intercept,
        voxel_size=tuple(image.grid.voxel_size.tolist()),
        gains_differ=gains_differ,
        was_denoised=scan.was_denoised,
        mean_images=means if watch else None,
    )
