"""Open a scan's series as one image, and read their tables as one.

Joining and comparing tables are imported where they are needed, to keep start-up short.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.image import Image
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.tables.choice import ChosenTable, choose_table
from dtifit_psd.io.tables.other_tables import nifti_twin, unused_tables
from dtifit_psd.io.tables.qsiprep import QSIPREP_AXES, has_qsiprep_name
from dtifit_psd.notes import Notes, Remedy, name_shape
from dtifit_psd.pipeline.request import Inputs, Series


def open_series(
    inputs: Inputs, notes: Notes, head_start: HeadStart | None, in_memory: Mapping[Path, Image]
) -> Image:
    """The image of the one series, or of several joined in order."""
    image, *more = (in_memory.get(s.dwi) or open_image(s.dwi, notes) for s in inputs.series)
    if head_start and head_start.path == image.data_path:
        image = replace(image, head_start=head_start)
    if more:
        from dtifit_psd.io.joining import join_images

        image = join_images([image, *more], notes)
    if image.volumes == 1:
        raise InputError(
            f"{inputs.dwi}: a 3D image ({name_shape(image.grid.shape)}), such as a mask or a "
            "single volume. Give the 4D diffusion series."
        )
    real_paths = [os.path.realpath(series.dwi) for series in inputs.series]
    for number, series in enumerate(inputs.series):
        if real_paths[number] in real_paths[:number]:
            notes.about_scan("twice", series.dwi, "it is given twice, so its volumes count twice")
    return image


def _check_repetitions(image: Image, table: RawTable) -> None:
    if image.repetitions > 1 and (entries := len(table.columns()[0])) != image.volumes:
        raise InputError(
            f"{image.path}: it has more than four dimensions, with {image.repetitions} sets of "
            f"{image.volumes // image.repetitions} volumes, and {table.bvals_name} has {entries} "
            f"b-values. If the sets are repetitions, give a table of all {image.volumes}, one set "
            "after another. If they are echoes or complex parts, give one series of magnitudes."
        )


def _question_table(
    series: Series, image: Image, chosen: ChosenTable, options: TableOptions, notes: Notes
) -> None:
    """Warn where the files around a series suggest that another table is the right one."""
    beside = unused_tables(image.path, chosen.files)
    if beside or (chosen.files and (image.own_table or nifti_twin(image.path))):
        from dtifit_psd.io.tables.conflicts import warn_of_conflicts

        warn_of_conflicts(image, chosen, beside, options, notes)
    found_unasked = chosen.bvecs and not (series.bvecs or options.flip)
    has_world_table = any(file.path.suffix == ".b" for file in beside)
    like_qsiprep = has_qsiprep_name(image.path) and image.grid.axes == QSIPREP_AXES
    if found_unasked and like_qsiprep and not has_world_table:
        text = (
            "named and stored like QSIPrep's output, whose .bvec has x the other way from FSL's. "
            "If it is that, V1 is mirrored"
        )
        remedies = Remedy("pass its .b as --grad", "--grad"), Remedy("use --flip x", "--flip")
        notes.about_table("qsiprep-frame", chosen.bvecs, text, *remedies)


def _covers_all(inputs: Inputs, table: RawTable, joined: Image) -> bool:
    """Whether the user gave one table for all the series together."""
    first, *others = (bool(s.grad or (s.bvals and s.bvecs)) for s in inputs.series)
    return first and not any(others) and len(table.columns()[0]) == joined.volumes


def read_table(inputs: Inputs, joined: Image, notes: Notes) -> tuple[Inputs, RawTable]:
    """The inputs with the table files that were found, and the table of all volumes."""
    found: list[Series] = []
    parts: list[RawTable] = []
    options = inputs.table
    for series, image in zip(inputs.series, joined.series or [joined], strict=True):
        chosen = choose_table(image, series.bvals, series.bvecs, series.grad, notes)
        if joined.series and not parts and _covers_all(inputs, chosen.raw, joined):
            return inputs, chosen.raw
        _check_repetitions(image, chosen.raw)
        if image.in_folder:
            _question_table(series, image, chosen, options, notes)
        found.append(replace(series, bvals=chosen.bvals, bvecs=chosen.bvecs))
        parts.append(chosen.raw)
        # The next series counts its volumes from 0.
        options = replace(options, exclude=tuple(n - image.volumes for n in options.exclude))
    first, *more = found
    inputs = replace(inputs, bvals=first.bvals, bvecs=first.bvecs, more_series=tuple(more))
    if not more:
        return inputs, parts[0]
    from dtifit_psd.io.joining import join_tables

    return inputs, join_tables(parts, joined, inputs.table.exclude)
