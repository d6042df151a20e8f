"""Find and read gradient tables: FSL's pair of files, or MRtrix's one."""

import os
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io.bids import find_inherited
from dtifit_psd.io.files import split_image_name
from dtifit_psd.io.text_table import read_matrix, read_rows, rectangular
from dtifit_psd.model.frames import from_bvec_frame
from dtifit_psd.model.gradients import RawTable
from dtifit_psd.notes import name_shape


def find_beside(image: Path, kind: str) -> Path:
    """The image's table of this kind, "bval" or "bvec"; the most specific name wins.

    In a BIDS dataset, a table may also be inherited.
    """
    stem, _ = split_image_name(image)
    names = [f"{stem}.{kind}", f"{stem}.{kind}s", f"{kind}s", kind]
    beside = [path for path in map(image.with_name, names) if os.path.lexists(path)]
    if beside:
        return beside[0]
    if inherited := find_inherited(image, stem, f".{kind}"):
        return inherited
    raise InputError(
        f"{image}: found no {kind}s beside it (looked for {', '.join(names)}). "
        f"Name the file with --{kind}s, or give an MRtrix table with --grad."
    )


def _read_bvals(path: Path) -> np.ndarray:
    rows = read_rows(path, "b")
    values = np.concatenate(rows)
    # Long rows get wrapped. Rows of small numbers are directions, whose shape tells the mistake.
    if len({len(row) for row in rows}) == 1 and not (np.abs(values) > 2).any():
        return np.array(rows)
    return values


def read_fsl_table(bvals: Path, bvecs: Path) -> RawTable:
    return RawTable(_read_bvals(bvals), read_matrix(bvecs, "xyz"), str(bvals), str(bvecs))


def read_mrtrix_table(path: Path, affine: np.ndarray) -> RawTable:
    rows = read_rows(path, "xyzb")
    if len(rows[0]) == 1 and rows[0][0] == len(rows) - 1:  # some exporters lead with the count
        rows = rows[1:]
    table = rectangular(rows, path)
    if table.shape[1] != 4:
        if len(table) != 4:
            raise InputError(
                f"{path}: found {name_shape(table.shape)} numbers, where an MRtrix table has four "
                "columns, x y z b. For FSL tables use --bvals and --bvecs."
            )
        table = table.T
    to_bvec_frame = from_bvec_frame("world", affine).T
    return RawTable(table[:, 3], table[:, :3], str(path), str(path), to_bvec_frame)
