"""Find and read a series' gradient table: FSL's pair of files, one file, or the image's own.

What only other dialects need is imported when they are met, to keep start-up short.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.files import split_image_name
from dtifit_psd.io.image import Image
from dtifit_psd.io.tables.text_table import read_rows, rectangular
from dtifit_psd.notes import Notes, Remedy, name_volumes

WHOLE_TABLE_ENDINGS = (".b", ".bmtxt", ".b_table.txt")


@dataclass(frozen=True)
class ChosenTable:
    """A table and the files that it came from. There are none if it is the image's own."""

    raw: RawTable
    bvals: Path | None = None
    bvecs: Path | None = None
    grad: Path | None = None

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.bvals, self.bvecs, self.grad) if path]


def _names(image: Path, kind: str) -> list[str]:
    stem, _ = split_image_name(image)
    return [f"{stem}.{kind}", f"{stem}.{kind}s", f"{kind}s", kind]


def _look_for(image: Path, kind: str) -> Path | None:
    beside = (path for path in map(image.with_name, _names(image, kind)) if os.path.lexists(path))
    if found := next(beside, None):
        return found
    from dtifit_psd.io.bids import find_inherited

    return find_inherited(image, split_image_name(image)[0], f".{kind}")


def find_beside(image: Path, kind: str) -> Path:
    """The image's table of this kind, "bval" or "bvec"; the most specific name wins.

    In a BIDS dataset, a table may also be inherited.
    """
    if path := _look_for(image, kind):
        return path
    stem, _ = split_image_name(image)
    whole = (image.with_name(stem + ending) for ending in WHOLE_TABLE_ENDINGS)
    other = next((f"{path} as" for path in whole if path.exists()), "an MRtrix table with")
    raise InputError(
        f"{image}: found no {kind}s beside it (looked for {', '.join(_names(image, kind))})",
        Remedy(f"name the file with --{kind}s", f"--{kind}s"),
        Remedy(f"give {other} --grad", "--grad"),
    )


def _refuse_whole_table(numbers: np.ndarray, path: Path, volumes: int | None, role: str) -> None:
    if not volumes or 1 in numbers.shape:
        return
    from dtifit_psd.io.tables.dialects import name_dialect

    if dialect := name_dialect(numbers, volumes):
        remedy = Remedy("pass it alone, as --grad", "--grad")
        raise InputError(f"{path}: {dialect}, where only {role} belong", remedy)


def read_bvals(path: Path, volumes: int | None = None) -> np.ndarray:
    """Given the image's number of volumes, a table of another dialect is refused by name."""
    rows = read_rows(path, "b")
    values = np.concatenate(rows)
    if len({len(row) for row in rows}) > 1:  # long rows get wrapped
        return values
    _refuse_whole_table(np.array(rows), path, volumes, "b-values")
    # Rows of small numbers are directions, whose shape tells the mistake.
    return values if (np.abs(values) > 2).any() else np.array(rows)


def read_bvecs(path: Path, volumes: int | None = None) -> np.ndarray:
    """As `read_bvals`. A b-matrix of directions alone is turned into them."""
    numbers = rectangular(read_rows(path, "xyz"), path)
    if 3 in numbers.shape:
        return numbers
    from dtifit_psd.io.tables import b_matrices, dialects

    matrices = dialects.by_volume(numbers, volumes)
    if matrices is not None and matrices.shape[1] != 4 and len(matrices) == volumes:
        traces, directions, _ = b_matrices.decompose(matrices, str(path))
        if dialects.is_unweighted(traces):
            return directions.T
    _refuse_whole_table(numbers, path, volumes, "directions")
    return numbers


def read_fsl_table(bvals: Path, bvecs: Path) -> RawTable:
    """The pair of files as they stand; `interpret` judges them."""
    return RawTable(read_bvals(bvals), read_bvecs(bvecs), str(bvals), str(bvecs))


def read_mrtrix_table(path: Path, affine: np.ndarray) -> RawTable:
    """One file's table of any dialect, for an image with this affine."""
    from dtifit_psd.io.tables.dialects import read_whole_table

    return read_whole_table(path, affine)[0]


def _read_grad(grad: Path, image: Image, notes: Notes) -> RawTable:
    from dtifit_psd.io.tables.dialects import read_whole_table

    table, dialect = read_whole_table(grad, image.grid.affine, image.volumes)
    if dialect.assumed_frame:
        text = (
            f"read as {dialect.name}, in {dialect.assumed_frame}. Such files do not "
            "state their frame, and a wrong one mirrors V1: test it with `dtifit-psd check`"
        )
        notes.about_table("assumed-frame", grad, text, repaired=True)
    return table


def choose_table(
    image: Image, bvals: Path | None, bvecs: Path | None, grad: Path | None, notes: Notes
) -> ChosenTable:
    """The files that are given; else the table in the image's header; else the files beside it.

    Volumes that the header marks as bad are skipped under any table.
    """
    chosen = _read_chosen(image, bvals, bvecs, grad, notes)
    if image.own_table and chosen.files:
        with suppress(InputError):  # a header's broken table is the usual reason to give another
            skipped = image.own_table(Notes()).skipped
            chosen = replace(chosen, raw=replace(chosen.raw, skipped=skipped))
    if chosen.raw.skipped:
        text = f"left out {name_volumes(chosen.raw.skipped)}, as DWMRI_skip asks"
        notes.about_run("skipped-volumes", f"{image.path}'s table", text, repaired=True)
    return chosen


def _read_chosen(
    image: Image, bvals: Path | None, bvecs: Path | None, grad: Path | None, notes: Notes
) -> ChosenTable:
    if grad:
        return ChosenTable(_read_grad(grad, image, notes), grad=grad)
    if image.own_table and not (bvals or bvecs):
        return ChosenTable(image.own_table(notes))
    if not (image.in_folder or (bvals and bvecs)):
        raise InputError(f"{image.path}: an image in memory has no table. Give bvals and bvecs.")
    # What was given is read first: that it is a whole table matters more than what is missing.
    directions = read_bvecs(bvecs, image.volumes) if bvecs else None
    if image.own_table and directions is not None and not (bvals or _look_for(image.path, "bval")):
        own = image.own_table(notes)
        table = RawTable(own.bvals, directions, own.bvals_name, str(bvecs))
        return ChosenTable(table, None, bvecs)
    bvals = bvals or find_beside(image.path, "bval")
    values = read_bvals(bvals, image.volumes)
    bvecs = bvecs or find_beside(image.path, "bvec")
    directions = read_bvecs(bvecs, image.volumes) if directions is None else directions
    return ChosenTable(RawTable(values, directions, str(bvals), str(bvecs)), bvals, bvecs)
