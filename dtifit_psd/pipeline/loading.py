"""Read the samples of an opened scan that lie within its mask."""

import numpy as np

from dtifit_psd.errors import NothingFitted
from dtifit_psd.fitting.samples import check_weights
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io import companions
from dtifit_psd.io.streaming import Consumer, scaled, stream_volumes
from dtifit_psd.io.voxels import SamplesOnDisk, Tick, read_signal, read_voxels
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.voxels import Samples, SamplesInVolumes, Voxels


def mean_weighted_image(scan: Scan, index: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The 3D mean of the weighted volumes, from stored `samples` of the voxels numbered `index`."""
    return _mean_image(scan, index, samples, ~scan.table.reference)


def _mean_image(scan: Scan, index: np.ndarray, samples: np.ndarray, of: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(of).tolist()
    mean = mean_of_present(scan.marked(row, samples[row], index) for row in rows)
    return scan.image.grid.scatter(index, scaled(scan.image, mean))


def _in_brain(scan: Scan, index: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether the automatic mask holds each of the voxels numbered `index`."""
    from dtifit_psd.imaging.brain_mask import brain_mask

    image, name = mean_weighted_image(scan, index, samples), str(scan.image.path)
    references = scan.table.reference
    reference = _mean_image(scan, index, samples, references) if references.any() else None
    mask = brain_mask(image, scan.image.grid.voxel_size, scan.notes, name, reference)
    return mask.ravel(order="F")[index]


def _take_samples(
    scan: Scan, volumes: Volumes, watch: Consumer | None
) -> tuple[np.ndarray, Samples]:
    signal, index = volumes.signal.reshape(len(volumes.signal), -1), scan.mask_index
    for row, volume in enumerate(signal):
        if watch:
            watch(row, volume)
    if index is None:
        inside = np.fmax.reduce(signal) > 0
        if scan.inputs.auto_mask and inside.any():
            inside &= _in_brain(scan, np.arange(len(inside)), signal)
        index = np.flatnonzero(inside)
    return index, SamplesInVolumes(signal, index)


def _keep_brain(
    scan: Scan, index: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    inside = np.flatnonzero(_in_brain(scan, index, samples))
    inside = inside[np.argsort(index[inside])]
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
        index, samples = read_signal(image, used, jobs, tick, watch)
        if scan.inputs.auto_mask and index.size:
            return _keep_brain(scan, index, samples)
        return index, samples
    if not image.seekable:
        return index, read_voxels(image, used, index, jobs, tick, watch)
    if watch:
        stream_volumes(image, used, watch, jobs)
    return index, SamplesOnDisk(image, used, index)


def _read_joined_samples(
    scan: Scan, jobs: int, tick: Tick, watch: Consumer | None
) -> tuple[np.ndarray, Samples, bool]:
    """As `_read_samples`, and whether the series were found to differ in gain."""
    from dtifit_psd.pipeline.pairs.references import ReferenceComparison

    comparison = ReferenceComparison(scan.image, scan.table, scan.alignment is not None)

    def watch_both(row: int, volume: np.ndarray) -> None:
        comparison.watch(row, scan.marked(row, volume))
        if watch:
            watch(row, volume)

    index, samples = _read_samples(scan, jobs, tick, watch_both)
    return index, samples, comparison.report(scan.notes)


def load_voxels(
    scan: Scan, jobs: int, tick: Tick, watch: Consumer | None = None
) -> tuple[np.ndarray, Voxels]:
    """The numbers of the voxels to fit, and their data.

    watch(row, volume) is shown each volume in use, whole, flat and in its stored units, with NaN
    for a weight of 0. It may be called on another thread, and must copy what it keeps.
    """
    image, used = scan.image, scan.table.used
    gains_differ = False
    samples: Samples
    show = None if watch is None else lambda row, volume: watch(row, scan.marked(row, volume))
    if image.series:
        index, samples, gains_differ = _read_joined_samples(scan, jobs, tick, show)
    else:
        index, samples = _read_samples(scan, jobs, tick, show)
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
    )
