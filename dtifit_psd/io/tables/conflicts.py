"""Warn where another table of a scan disagrees with the one in use, and say which to prefer."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.options import AXES, TableOptions
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.conversions import quoted
from dtifit_psd.io.files import split_image_name
from dtifit_psd.io.image import Image
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.tables import dialects
from dtifit_psd.io.tables.agreement import Difference, compare_tables, count_entries, mirror_axis
from dtifit_psd.io.tables.choice import ChosenTable, read_bvals, read_bvecs, read_fsl_table
from dtifit_psd.io.tables.other_tables import TableFile, is_rotated, nifti_twin
from dtifit_psd.io.tables.qsiprep import is_qsiprep_pair
from dtifit_psd.notes import Notes, Remedy, name_volumes

MOST_MOTION = 45  # degrees by which motion correction may have turned a direction; chosen


@dataclass(frozen=True)
class _Other:
    name: str
    readings: list[RawTable]  # one for each frame that it may be in, the likeliest first
    file: TableFile | None = None  # None for the table in the image's header

    @property
    def rotated(self) -> bool:
        return self.file is not None and is_rotated(self.file.path)


def _twin_frame(image: Image) -> np.ndarray | None:
    """To the image's bvec frame from that of its NIfTI twin, if it has one and they differ."""
    with suppress(InputError):
        if twin := nifti_twin(image.path):
            own, other = image.grid, open_image(twin, Notes()).grid
            frame = from_bvec_frame("world", own.affine).T @ from_bvec_frame("world", other.affine)
            return None if np.allclose(frame, np.eye(3), atol=0.01) else frame
    return None


def _read_half(file: TableFile, in_use: RawTable) -> RawTable:
    """Half of an FSL pair, completed by its partner if that is sound, or by the table in use."""
    pair = [
        file.path.with_name(re.sub(r"(?<=b)(vec|val)", word, file.path.name))
        for word in ("val", "vec")
    ]
    with suppress(InputError):
        if all(map(os.path.isfile, pair)) and count_entries(table := read_fsl_table(*pair)):
            return table
    if file.kind == "bvals":
        return replace(in_use, bvals=read_bvals(file.path))
    return RawTable(in_use.bvals, read_bvecs(file.path))


def _readings(file: TableFile, image: Image, in_use: RawTable) -> list[RawTable]:
    if file.kind == "grad":
        table, dialect = dialects.read_whole_table(file.path, image.grid.affine, image.volumes)
        # Scripts also make such tables from FSL's, with no change of frame.
        frames = [np.eye(3), from_bvec_frame("voxel", image.grid.affine)]
        return [table, *(replace(table, to_bvec_frame=f) for f in frames if dialect.assumed_frame)]
    table, twin = _read_half(file, in_use), _twin_frame(image)
    return [table] if twin is None else [replace(table, to_bvec_frame=twin), table]


def _others(image: Image, chosen: ChosenTable, beside: Sequence[TableFile]) -> Iterator[_Other]:
    """Those that can be read, and have as many entries as the table in use."""
    count = count_entries(chosen.raw)
    with suppress(InputError):
        if image.own_table and chosen.files:
            own = image.own_table(Notes())
            if count_entries(own) == count:
                yield _Other(own.bvecs_name, [own])
    for file in beside:
        with suppress(InputError):
            readings = _readings(file, image, chosen.raw)
            finite = all(np.isfinite(column).any() for column in readings[0].columns())
            if finite and count_entries(readings[0]) == count:
                yield _Other(str(file.path), readings, file)


def _describe(difference: Difference) -> str:
    if difference.turned.size:
        volumes = name_volumes(difference.turned)
        return f"directions differ by up to {difference.degrees:.1f} degrees, in {volumes}"
    return f"the b-values differ in {name_volumes(difference.reweighted)}"


def _remedy(other: _Other, difference: Difference) -> Remedy:
    if other.file is None:  # a command that can be given no table also takes --grad
        return Remedy("to use the image's own, give no table", "--grad")
    option = f"--{other.file.kind}"
    advice = f"pass {option} {quoted(other.file.path)}"
    if other.file.kind == "bvecs" and difference.reweighted.size:
        advice += f" --bvals {quoted(other.readings[0].bvals_name)}"
    return Remedy(advice if other.rotated else f"if that one is right, {advice}", option)


@dataclass(frozen=True)
class _Comparison:
    image: Image
    chosen: ChosenTable
    volumes: np.ndarray
    flip: Sequence[str]

    def agree(self, table: RawTable, other: _Other) -> bool:
        return any(not compare_tables(table, r, self.volumes) for r in other.readings)

    def accepts(self, other: _Other) -> bool:
        """Whether the table that is fitted agrees with `other`, as given or after --flip."""
        raw, signs = self.chosen.raw, [-1 if axis in self.flip else 1 for axis in AXES]
        flipped = replace(raw, to_bvec_frame=raw.to_bvec_frame * signs)
        return self.agree(raw, other) or self.agree(flipped, other)

    def could_precede_motion_correction(self, other: _Other) -> bool:
        difference = compare_tables(self.chosen.raw, other.readings[0], self.volumes)
        return difference.degrees < MOST_MOTION and not difference.reweighted.size

    def report(self, other: _Other, notes: Notes) -> None:
        raw, reading = self.chosen.raw, other.readings[0]
        paths = [*self.chosen.files, *([other.file.path] if other.file else [])]
        has_both = {".b", ".bvec"} <= {path.suffix for path in paths}
        qsiprep = has_both and is_qsiprep_pair(raw, reading, self.image.grid, self.volumes)
        if qsiprep and self.chosen.grad:
            text = f"{other.name}: not used; it mirrors {raw.bvecs_name} in x, as QSIPrep's does"
            notes.repair(text, warn=False)
        elif qsiprep:
            text = (
                f"it disagrees with {other.name}: they are mirror images in x. "
                "QSIPrep writes such a .bvec, with x the other way from FSL's, and it mirrors V1 "
                "and the tensor. The .b is right, and `dtifit-psd fit` can read it"
            )
            remedy = Remedy(f"pass --grad {quoted(other.name)}", "--grad")
            notes.about_table("qsiprep-frame", raw.bvecs_name, text, remedy)
        else:
            difference = compare_tables(raw, reading, self.volumes)
            name = raw.bvecs_name if difference.turned.size else raw.bvals_name
            mirror = mirror_axis(raw, reading, self.volumes) if difference.turned.size else None
            how = f"they are mirror images in {mirror}" if mirror else _describe(difference)
            text = f"it disagrees with {other.name}: {how}"
            if other.rotated:
                text += ". After motion correction the rotated directions are right"
            elif difference.turned.size:
                text += "; `dtifit-psd check` tests a table's axes"
            notes.about_table("tables-disagree", name, text, _remedy(other, difference))


def _warn_of_twin(image: Image, bvecs: Path, notes: Notes) -> None:
    named_alike = image.path.with_name(split_image_name(image.path)[0]) == bvecs.with_suffix("")
    if named_alike and _twin_frame(image) is not None:
        found = f"it is read in the axes of {image.path}, but {nifti_twin(image.path)}"
        remedy = Remedy("if the table was made for that image, fit that one")
        notes.about_table("twin-axes", bvecs, f"{found} is stored with others", remedy)


def warn_of_conflicts(
    image: Image,
    chosen: ChosenTable,
    beside: Sequence[TableFile],
    options: TableOptions,
    notes: Notes,
) -> None:
    """Compare `chosen` with each table `beside` the image or in it. `options` count its volumes."""
    volumes = np.setdiff1d(np.arange(count_entries(chosen.raw) or 0), options.exclude)
    if not volumes.size:
        return
    if chosen.bvecs:
        _warn_of_twin(image, chosen.bvecs, notes)
    comparison = _Comparison(image, chosen, volumes, options.flip)
    others = list(_others(image, chosen, beside))
    corrected = (chosen.bvecs and is_rotated(chosen.bvecs)) or any(
        other.rotated and comparison.accepts(other) for other in others
    )
    named: list[_Other] = []
    for other in others:
        superseded = (
            corrected and not other.rotated and comparison.could_precede_motion_correction(other)
        )
        repeated = any(comparison.agree(earlier.readings[0], other) for earlier in named)
        if not (comparison.accepts(other) or superseded or repeated):
            comparison.report(other, notes)
            named.append(other)
