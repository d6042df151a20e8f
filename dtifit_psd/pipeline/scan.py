"""Open a scan and everything that goes with it. `open_scan` makes every cheap check first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dtifit_psd.errors import NothingFitted
from dtifit_psd.fitting.samples import check_weights
from dtifit_psd.gradients.table import GradientTable, RawTable
from dtifit_psd.io import companions
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.image import Image
from dtifit_psd.io.streaming import Consumer, scaled, stream_volumes
from dtifit_psd.io.voxels import SamplesOnDisk, Tick, read_signal, read_voxels
from dtifit_psd.models.design import interpret_for_model
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Voxels
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.series import open_series, read_table


@dataclass(frozen=True)
class Scan:
    """A scan whose headers and tables have been read and checked, but not yet its samples."""

    inputs: Inputs  # with the tables that were found
    image: Image
    raw_table: RawTable
    table: GradientTable
    notes: Notes
    mask_index: np.ndarray | None = None  # the ascending numbers of the voxels in a given mask
    weights: Image | None = None
    slice_weights: np.ndarray | None = None  # (volumes used, slices)
    grad_dev: Image | None = None
    confounds: np.ndarray | None = None  # (volumes used, any)
    files: list[Path] = field(default_factory=list)  # everything that is read

    @property
    def masked(self) -> bool:
        return self.mask_index is not None or self.inputs.auto_mask

    @property
    def has_fsl_table(self) -> bool:
        """Whether the directions of all volumes came from one file of FSL's bvecs."""
        return self.inputs.bvecs is not None and not self.inputs.more_series


def open_scan(
    inputs: Inputs,
    notes: Notes,
    integer_mask: bool = False,
    head_start: HeadStart | None = None,
    model: str = "dti",
    raw_table: RawTable | None = None,
    in_memory: Mapping[Path, Image] | None = None,
) -> Scan:
    """Read every header and table, and the mask. With `integer_mask`, it is inside from 1 up.

    `raw_table` covers all the volumes, and takes the place of any table in a file. A path of
    `inputs` that is a key of `in_memory` stands for that image.
    """
    in_memory = in_memory or {}
    image = open_series(inputs, notes, head_start, in_memory)
    inputs, raw = read_table(inputs, image, notes) if raw_table is None else (inputs, raw_table)
    name = " + ".join(str(series.dwi) for series in inputs.series)
    table = interpret_for_model(raw, image.volumes, inputs.table, notes, name, model=model)

    def companion(path: Path, volumes: int, role: str) -> Image:
        if path in in_memory:
            return companions.check_companion(in_memory[path], image, volumes, role)
        return companions.open_companion(path, image, volumes, role, notes)

    mask = index = weights = slice_weights = grad_dev = confounds = None
    if inputs.mask:
        mask = companion(inputs.mask, 1, "a mask")
        index = companions.read_mask(mask, image, notes, integer_mask)
    if inputs.weights and (inputs.weights in in_memory or companions.is_image(inputs.weights)):
        weights = companion(inputs.weights, image.volumes, "--weights")
    elif inputs.weights:
        slice_weights = companions.read_outlier_map(inputs.weights, image, table)
    if inputs.grad_dev:
        grad_dev = companion(inputs.grad_dev, 9, "a gradient field")
    if inputs.confounds:
        confounds = companions.read_confounds(inputs.confounds, table)

    named = (value for given in (inputs, *inputs.more_series) for value in vars(given).values())
    files = [path for path in named if isinstance(path, Path)]
    for opened in filter(None, (image, mask, weights, grad_dev)):
        files += opened.files
    return Scan(
        inputs, image, raw, table, notes, index, weights, slice_weights, grad_dev, confounds, files
    )


def mean_weighted_image(scan: Scan, index: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The 3D mean of the weighted volumes, from stored `samples` of the voxels numbered `index`."""
    rows = np.flatnonzero(~scan.table.reference)
    total = np.zeros(len(index))
    for row in rows:
        values = samples[row]
        total += np.where(np.isfinite(values), values, 0) if values.dtype.kind == "f" else values
    return scan.image.grid.scatter(index, scaled(scan.image, total / len(rows)))


def _keep_brain(
    scan: Scan, index: np.ndarray, samples: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    from dtifit_psd.imaging.brain_mask import brain_mask

    image, name = mean_weighted_image(scan, index, samples), str(scan.image.path)
    mask = brain_mask(image, scan.image.grid.voxel_size, scan.notes, name)
    inside = np.flatnonzero(mask.ravel(order="F")[index])
    inside = inside[np.argsort(index[inside])]
    for row in samples:  # in place, to spare a second copy of the scan
        row[: len(inside)] = row[inside]
    return index[inside], samples[:, : len(inside)]


def _read_samples(
    scan: Scan, jobs: int, tick: Tick, watch: Consumer | None
) -> tuple[np.ndarray, np.ndarray | SamplesOnDisk]:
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
) -> tuple[np.ndarray, np.ndarray | SamplesOnDisk, bool]:
    """As `_read_samples`, and whether the series were found to differ in gain."""
    from dtifit_psd.pipeline.references import ReferenceComparison

    comparison = ReferenceComparison(scan.image, scan.table)

    def watch_both(row: int, volume: np.ndarray) -> None:
        comparison.watch(row, volume)
        if watch:
            watch(row, volume)

    index, samples = _read_samples(scan, jobs, tick, watch_both)
    return index, samples, comparison.report(scan.notes)


def load_voxels(
    scan: Scan, jobs: int, tick: Tick, watch: Consumer | None = None
) -> tuple[np.ndarray, Voxels]:
    """The numbers of the voxels to fit, and their data.

    watch(row, volume) is shown each volume in use, whole, flat and in the stored type. It may be
    called on another thread, and must copy what it keeps.
    """
    image, used = scan.image, scan.table.used
    gains_differ = False
    if image.series:
        index, samples, gains_differ = _read_joined_samples(scan, jobs, tick, watch)
    else:
        index, samples = _read_samples(scan, jobs, tick, watch)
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
    )
