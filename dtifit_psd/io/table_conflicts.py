"""Warn where another table of a scan disagrees with the one in use, and say which to prefer."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io import dialects, tables
from dtifit_psd.io.image import Image, open_image
from dtifit_psd.io.other_tables import TableFile, is_rotated, nifti_twin, tables_beside
from dtifit_psd.io.table_agreement import Difference, compare_tables, count_entries
from dtifit_psd.model.frames import from_bvec_frame
from dtifit_psd.model.gradients import RawTable
from dtifit_psd.model.settings import AXES
from dtifit_psd.notes import Notes, name_volumes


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


def _read(file: TableFile, image: Image, in_use: RawTable) -> list[RawTable]:
    """Half of an FSL pair is completed by its partner, or else by the table in use."""
    path = file.path
    if file.kind == "grad":
        table, dialect = dialects.read_whole_table(path, image.grid.affine, image.volumes)
        # Scripts also make such tables from FSL's, with no change of frame.
        frames = [np.eye(3), from_bvec_frame("voxel", image.grid.affine)]
        return [table, *(replace(table, to_bvec_frame=f) for f in frames if dialect.assumed_frame)]
    bvals = in_use.columns()[0]
    if file.kind == "bvals":
        table = replace(in_use, bvals=tables.read_bvals(path))
        with suppress(InputError):  # the partner's lengths may hold part of b
            partner = tables.read_fsl_table(path, path.with_name(path.name.replace("val", "vec")))
            if count_entries(partner) == len(bvals):
                length = np.linalg.norm(partner.columns()[1], axis=1)
                return [table, replace(table, bvals=table.columns()[0] * length**2)]
        return [table]
    table, twin = RawTable(bvals, tables.read_bvecs(path)), _twin_frame(image)
    return [table] if twin is None else [replace(table, to_bvec_frame=twin), table]


def _others(image: Image, chosen: tables.ChosenTable) -> Iterator[_Other]:
    """Those that can be read, and have as many entries as the table in use."""
    in_use = [path for path in (chosen.bvals, chosen.bvecs, chosen.grad) if path]
    real_paths, count = set(map(os.path.realpath, in_use)), count_entries(chosen.raw)
    for file in tables_beside(image.path):
        with suppress(InputError):
            if os.path.realpath(file.path) not in real_paths:
                readings = _read(file, image, chosen.raw)
                if count_entries(readings[0]) == count:
                    yield _Other(str(file.path), readings, file)
    with suppress(InputError):
        if image.own_table and in_use and count_entries(own := image.own_table(Notes())) == count:
            yield _Other(own.bvecs_name, [own])


def _mirrored(table: RawTable, axes: Sequence[str]) -> RawTable:
    signs = [-1 if axis in axes else 1 for axis in AXES]
    return replace(table, to_bvec_frame=table.to_bvec_frame * signs)


def _describe(difference: Difference, mirror: str | None) -> str:
    if mirror:
        return f"they are mirror images in {mirror}"
    if difference.turned.size:
        volumes = name_volumes(difference.turned)
        return f"directions differ by up to {difference.degrees:.1f} degrees, in {volumes}"
    return f"the b-values differ in {name_volumes(difference.reweighted)}"


def _remedy(other: _Other) -> str:
    from dtifit_psd.io.conversions import quoted

    test = "`dtifit-psd check` tests a table's axes"
    if other.file is None:
        return f"To use the image's own, give no table; {test}"
    option = f"--{other.file.kind} {quoted(other.file.path)}"
    if other.rotated:
        return f"After motion correction the rotated directions are right: pass {option}"
    return f"If that one is right, pass {option}; {test}"


@dataclass(frozen=True)
class _Comparison:
    image: Image
    chosen: tables.ChosenTable
    volumes: np.ndarray
    flip: Sequence[str]

    def agree(self, table: RawTable, other: _Other) -> bool:
        return not all(compare_tables(table, r, self.volumes) for r in other.readings)

    def accepts(self, other: _Other) -> bool:
        """Whether the table that is fitted agrees with `other`, as given or after --flip."""
        raw = self.chosen.raw
        return self.agree(raw, other) or self.agree(_mirrored(raw, self.flip), other)

    def mirror(self, other: _Other) -> str | None:
        """The one axis of the bvec frame in which `other` mirrors the table in use."""
        raw, reading = self.chosen.raw, other.readings[0]
        for axis, signs in zip(AXES, 1 - 2 * np.eye(3), strict=True):
            mirrored = replace(raw, to_bvec_frame=np.diag(signs) @ raw.to_bvec_frame)
            if not compare_tables(mirrored, reading, self.volumes):
                return axis
        return None

    def is_qsiprep_pair(self, other: _Other) -> bool:
        """QSIPrep stores LPS, with a right .b and a .bvec that lacks FSL's reversal of x."""
        if other.file is None or self.image.grid.axes != "LPS":
            return False
        pair = (self.chosen.grad, other.file.kind == "bvecs" and other.file.path)
        grad, bvecs = pair if self.chosen.grad else (other.file.path, self.chosen.bvecs)
        return bool(grad and bvecs and grad.suffix == ".b") and self.mirror(other) == "x"

    def report(self, other: _Other, notes: Notes) -> None:
        from dtifit_psd.io.conversions import quoted

        raw, qsiprep = self.chosen.raw, self.is_qsiprep_pair(other)
        if qsiprep and self.chosen.grad:
            text = f"{other.name}: not used; it mirrors {raw.bvecs_name} in x, as QSIPrep's does"
            notes.repair(text, warn=False)
        elif qsiprep:
            notes.warn(
                f"{raw.bvecs_name} disagrees with {other.name}: they are mirror images in x. "
                "QSIPrep writes such a .bvec, without FSL's reversal of x, and it mirrors V1 and "
                f"the tensor. The .b is right: give `dtifit-psd fit` --grad {quoted(other.name)}"
            )
        else:
            difference = compare_tables(raw, other.readings[0], self.volumes)
            name = raw.bvecs_name if difference.turned.size else raw.bvals_name
            how = _describe(difference, self.mirror(other))
            notes.warn(f"{name} disagrees with {other.name}: {how}. {_remedy(other)}")


def warn_of_other_tables(
    image: Image,
    chosen: tables.ChosenTable,
    exclude: Sequence[int],
    flip: Sequence[str],
    notes: Notes,
) -> None:
    """`exclude` counts this image's volumes, and `flip` names the axes that the user negates."""
    volumes = np.setdiff1d(np.arange(count_entries(chosen.raw) or 0), exclude)
    if not volumes.size:
        return
    if chosen.bvecs and _twin_frame(image) is not None and _beside_twin(image, chosen.bvecs):
        notes.warn(
            f"{chosen.bvecs}: it is read in the axes of {image.path}, but {nifti_twin(image.path)} "
            "is stored with others. If the table was made for that image, fit that one"
        )
    comparison = _Comparison(image, chosen, volumes, flip)
    others = list(_others(image, chosen))
    corrected = (chosen.bvecs and is_rotated(chosen.bvecs)) or any(
        other.rotated and comparison.accepts(other) for other in others
    )
    named: list[_Other] = []
    for other in others:
        superseded = corrected and not other.rotated and _only_turned(comparison, other)
        repeated = any(comparison.agree(earlier.readings[0], other) for earlier in named)
        if not (comparison.accepts(other) or superseded or repeated):
            comparison.report(other, notes)
            named.append(other)


def _beside_twin(image: Image, bvecs: Path) -> bool:
    return bvecs.parent == image.path.parent and image.path.name.startswith(bvecs.stem + ".")


def _only_turned(comparison: _Comparison, other: _Other) -> bool:
    """Whether `other` could be the table in use as it was before motion correction."""
    difference = compare_tables(comparison.chosen.raw, other.readings[0], comparison.volumes)
    return not difference.reweighted.size and comparison.mirror(other) is None
