"""Open a scan and everything that goes with it. `open_scan` makes every cheap check first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dtifit_psd.errors import InputError, SettingError
from dtifit_psd.gradients.table import GradientTable, RawTable
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io import companions
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.image import Image
from dtifit_psd.io.opening import open_image
from dtifit_psd.models import DEFAULT_MODEL
from dtifit_psd.models.design import interpret_for_model
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.absent import Absent, table_with_weight
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.series import open_series, read_table

if TYPE_CHECKING:
    from dtifit_psd.alignment.decision import Alignment
    from dtifit_psd.regions.labels import Regions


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
    absent: Absent | None = None  # the samples of weight 0
    reversed: Image | None = None
    regions: "Regions | None" = None
    volumes: Volumes | None = None  # what a stage has made of the image and its weights
    alignment: "Alignment | None" = None
    was_denoised: bool | None = None  # judged before aligning, which hides the signs
    unaligned_fa: np.ndarray | None = None  # flat, for a report

    @property
    def masked(self) -> bool:
        return self.mask_index is not None or self.inputs.auto_mask

    @property
    def finds_its_mask(self) -> bool:
        return self.mask_index is None and self.inputs.auto_mask

    @property
    def may_have_pair(self) -> bool:
        return bool(self.reversed or self.image.series)

    @property
    def has_fsl_table(self) -> bool:
        """Whether the directions of all volumes came from one file of FSL's bvecs."""
        return self.inputs.bvecs is not None and not self.inputs.more_series

    @property
    def series_numbers(self) -> np.ndarray:
        """Which of the joined series each volume in use is from."""
        return self.image.series_of(self.table.used)

    def marked(self, row: int, values: np.ndarray, index: np.ndarray | None = None) -> np.ndarray:
        """Samples of a volume in use, whole or in the voxels `index`, with NaN for no weight."""
        return self.absent.marked(self.table.used[row], values, index) if self.absent else values


def _check_reversed(opposite: Image, image: Image, table: GradientTable, notes: Notes) -> None:
    from dtifit_psd.pipeline.pairs.reversed_run import check_reversed

    if not table.reference.any():
        raise InputError(
            f"{image.path}: no reference volume is in use, to compare with {opposite.path}. Keep "
            "one, or fit without the reversed run."
        )
    first = image.series[image.series_of(table.used[table.reference])[0]] if image.series else image
    check_reversed(opposite, first, notes)


def open_scan(
    inputs: Inputs,
    notes: Notes,
    integer_mask: bool = False,
    head_start: HeadStart | None = None,
    model: str | FitSettings = DEFAULT_MODEL.name,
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

    def companion(path: Path, volumes: int, role: str) -> Image:
        if path in in_memory:
            return companions.check_companion(in_memory[path], image, volumes, role)
        return companions.open_companion(path, image, volumes, role, notes)

    mask = index = weights = slice_weights = grad_dev = confounds = opposite = labels = regions = (
        None
    )
    if inputs.mask:
        mask = companion(inputs.mask, 1, "a mask")
        index = companions.read_mask(mask, image, notes, integer_mask)
    absent = Absent(image.grid)
    if inputs.weights and (inputs.weights in in_memory or companions.is_image(inputs.weights)):
        weights = companion(inputs.weights, image.volumes, "--weights")
        companions.stream_lined_up(weights, image, np.arange(image.volumes), absent.add)
    elif inputs.weights:
        slice_weights = companions.read_outlier_map(inputs.weights, image)
        in_slice = image.grid.size // image.grid.shape[2]
        absent = Absent(image.grid, (np.repeat(row > 0, in_slice) for row in slice_weights))
    interpret = partial(interpret_for_model, raw, image.volumes, image_name=name, model=model)
    weightless = absent.whole_volumes(index)
    table = table_with_weight(interpret, inputs.table, weightless, str(inputs.weights), notes)
    if slice_weights is not None:
        slice_weights = slice_weights[table.used]
    if inputs.grad_dev:
        grad_dev = companion(inputs.grad_dev, 9, "a gradient field")
    if inputs.confounds:
        confounds = companions.read_confounds(inputs.confounds, table)

    if path := inputs.reversed:
        opposite = in_memory.get(path) or open_image(path, notes)
        _check_reversed(opposite, image, table, notes)

    if inputs.regions:
        from dtifit_psd.regions.labels import read_regions

        labels = companion(inputs.regions, 1, "an image of labels")
        regions = read_regions(labels, image, inputs.region_names, notes)
    elif inputs.region_names:
        raise SettingError("--region-names needs --regions. Add that, or drop it.")

    named = (value for given in (inputs, *inputs.more_series) for value in vars(given).values())
    files = [path for path in named if isinstance(path, Path)]
    for opened in filter(None, (image, mask, weights, grad_dev, opposite, labels)):
        files += opened.files
    return Scan(
        inputs,
        image,
        raw,
        table,
        notes,
        index,
        weights,
        slice_weights,
        grad_dev,
        confounds,
        files,
        absent=absent,
        reversed=opposite,
        regions=regions,
    )
