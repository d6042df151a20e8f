"""Tables that hold b and the direction in one file: tell the dialect, and read it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.frames import from_bvec_frame, nearest_world_axes
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.tables import b_matrices, camino
from dtifit_psd.io.tables.text_table import parse_rows, rectangular
from dtifit_psd.io.text import read_text
from dtifit_psd.notes import Remedy, name_shape

WIDTHS = (4, 6, 9)  # the numbers that a volume may have
LONGEST_COMPONENT = 2.0  # chosen; of a direction, even one that is not normalised


@dataclass(frozen=True)
class Dialect:
    """How a table was read. Only MRtrix3's dialect settles the frame of its directions."""

    name: str
    assumed_frame: str | None = None


MRTRIX = Dialect("an MRtrix table (x y z b)")
B_FIRST = Dialect(
    "a table with b in the first column (b x y z)",
    "DSI Studio's frame, the voxel axes nearest to left, posterior and superior",
)
CAMINO = Dialect("a Camino scheme", "the voxel axes")


def by_volume(numbers: np.ndarray, volumes: int | None = None) -> np.ndarray | None:
    """The matrix with a row of 4, 6 or 9 numbers for each volume, if either way round has one."""
    ways = [way for way in (numbers, numbers.T) if way.shape[1] in WIDTHS]
    ways.sort(key=lambda way: (len(way) != volumes, way.shape[1] != 4))
    return ways[0] if ways else None


def _unit_rows(vectors: np.ndarray) -> int:
    length = np.linalg.norm(np.nan_to_num(vectors).clip(-1e9, 1e9), axis=1)
    return int(((length == 0) | (np.abs(length - 1) < 0.01)).sum())


def has_b_first(table: np.ndarray) -> bool:
    """Whether four columns are b x y z, rather than x y z b."""
    large = (np.abs(table) > LONGEST_COMPONENT).sum(axis=0)
    if large[0] or large[3]:
        return bool(large[0] > large[1:].max())
    return _unit_rows(table[:, 1:]) == len(table) > _unit_rows(table[:, :3])  # b in ms/µm²


def numbers_its_rows(table: np.ndarray) -> bool:
    return len(table) > 5 and table[0, 0] in (0, 1) and bool((np.diff(table[:, 0]) == 1).all())


def is_unweighted(bvals: np.ndarray) -> bool:
    """Whether the traces of b-matrices are those of directions alone, as in AFNI's G-matrix."""
    return bool(bvals.any() and (np.abs(bvals[bvals > 0.01] - 1) < 0.01).all())


def _from_nearest_lps(affine: np.ndarray) -> np.ndarray:
    """To the bvec frame, from the voxel axes that the image would have if stored as LPS."""
    to_voxel = np.zeros((3, 3))
    for axis, (world_axis, sense) in enumerate(nearest_world_axes(affine)):
        to_voxel[axis, world_axis] = sense * (-1, -1, 1)[world_axis]
    return from_bvec_frame("voxel", affine).T @ to_voxel


def _from_b_matrices(rows: np.ndarray, name: str, volumes: int | None) -> tuple[RawTable, Dialect]:
    bvals, bvecs, order = b_matrices.decompose(rows, name)
    if is_unweighted(bvals):
        raise InputError(
            f"{name}: a b-matrix of directions alone, with no b-values in it",
            Remedy("pass it as --bvecs, with --bvals", "--bvecs"),
        )
    if len(rows) + 1 == volumes and bvals.min() > 0.2 * bvals.max():
        raise InputError(
            f"{name}: a b-matrix with {len(rows)} rows for {volumes} volumes, and no reference. "
            "AFNI leaves out the first volume's row: add it, as a row of zeros."
        )
    dialect = Dialect(f"a b-matrix ({order})", "the frame of FSL's bvecs")
    return RawTable(bvals, bvecs.T, name, name), dialect


def read_whole_table(
    path: Path, affine: np.ndarray, volumes: int | None = None
) -> tuple[RawTable, Dialect]:
    """The table for an image with this affine and, if that is known, this many volumes."""
    text, name = read_text(path), str(path)
    scheme = camino.scheme_kind(text, name)
    rows = parse_rows(text, name, "xyzb")
    if len(rows[0]) == 1 and rows[0][0] == len(rows) - 1 > 0:  # some exporters lead with the count
        rows = rows[1:]
    numbers = rectangular(rows, path)
    if scheme:
        bvals, frame = camino.scheme_bvals(numbers, scheme, name), from_bvec_frame("voxel", affine)
        return RawTable(bvals, numbers[:, :3].T, name, name, frame.T), CAMINO
    table = by_volume(numbers, volumes)
    if numbers.shape == (volumes, 7) and (table is None or len(table) != volumes):
        raise InputError(
            f"{name}: it has seven columns. If it is a Camino scheme, start it with the line "
            f"VERSION: {camino.PULSED}."
        )
    if table is None or (len(table) != volumes and len(table) in (1, 3) and table.shape[1] != 4):
        raise InputError(
            f"{path}: found {name_shape(numbers.shape)} numbers, where an MRtrix table has four "
            "columns, x y z b, and a b-matrix six or nine",
            Remedy("for FSL tables use --bvals and --bvecs", "--bvecs"),
        )
    if numbers_its_rows(table):
        raise InputError(f"{name}: its first column seems to number the rows. Remove that column.")
    if table.shape[1] != 4:
        return _from_b_matrices(table, name, volumes)
    if has_b_first(table):
        return RawTable(table[:, 0], table[:, 1:].T, name, name, _from_nearest_lps(affine)), B_FIRST
    frame = from_bvec_frame("world", affine)
    return RawTable(table[:, 3], table[:, :3].T, name, name, frame.T), MRTRIX


def name_dialect(numbers: np.ndarray, volumes: int) -> str | None:
    """What the numbers are, if they are a whole table of about this many volumes."""
    table = by_volume(numbers, volumes)
    if table is None or len(table) not in (volumes, volumes - 1) or len(table) in (1, 3):
        return None
    if table.shape[1] != 4:
        return "a b-matrix"
    return None if numbers_its_rows(table) else (B_FIRST if has_b_first(table) else MRTRIX).name
