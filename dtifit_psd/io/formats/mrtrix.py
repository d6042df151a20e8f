"""MRtrix3's images: .mif, .mif.gz, and .mih with its voxels in another file.

The grid has the axes of space in their stored order, as `mrconvert` would write them to NIfTI.
"""

import re
from codecs import BOM_UTF8
from collections import defaultdict
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io import image as images
from dtifit_psd.io.files import compression_of, open_input
from dtifit_psd.io.formats import common
from dtifit_psd.io.layout import Axis, Layout
from dtifit_psd.io.payload import Payload, Segment
from dtifit_psd.notes import Notes

Fields = dict[str, list[str]]  # a key may come on several lines
DATATYPE = re.compile(r"(u?int(?:8|16|32|64)|float(?:16|32|64))(le|be)?")
BYTE_ORDERS = {"le": "<", "be": ">", None: "="}


def _corrupt(path: Path, what: str) -> InputError:
    return common.corrupt(path, what, "an MRtrix image, but its")


def _read_fields(path: Path) -> tuple[Fields, int | None]:
    lines, end = common.read_header_lines(path, rb"END[ \t]*")
    fields = defaultdict(list)
    for line in lines[1:]:
        key, colon, value = line.partition("#")[0].partition(":")
        if colon:
            fields[key.strip().lower()].append(value.strip())
    return fields, end


def _last(fields: Fields, key: str, path: Path) -> str:
    if not fields[key]:
        raise _corrupt(path, f"it has no {key}")
    return fields[key][-1]


def _numbers(text: str, least: int, key: str, path: Path) -> list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) < least:
        raise _corrupt(path, f"{key} is {text[:40]!r}")
    return numbers


def _axes(fields: Fields, path: Path) -> tuple[list[int], list[int], list[bool]]:
    """Each axis's size, the axes from fastest to slowest, and whether each is stored backwards."""
    dim, layout = (_last(fields, key, path).replace(" ", "") for key in ("dim", "layout"))
    if not re.fullmatch(r"[1-9][0-9]{0,17}(,[1-9][0-9]{0,17}){0,15}", dim):
        raise _corrupt(path, f"dim is {dim[:40]!r}")
    sizes, entries = list(map(int, dim.split(","))), layout.split(",")
    ranks = [abs(int(e)) for e in entries if re.fullmatch(r"[+-]?[0-9]{1,2}", e)]
    if not len(sizes) == len(entries) == len(set(ranks)):
        raise _corrupt(path, f"layout is {layout[:40]!r}")
    absent = range(len(sizes), 3)  # a slice or a line lacks some axes of space
    order = [*np.argsort(ranks).tolist(), *absent]
    backwards = [entry.startswith("-") for entry in entries]
    return sizes + [1] * len(absent), order, backwards + [False] * len(absent)


def _stored_type(fields: Fields, path: Path) -> np.dtype:
    name = _last(fields, "datatype", path).lower()
    if name.startswith("cfloat"):
        raise images.complex_image(path)
    if name == "bit":
        return np.dtype(np.uint8)
    if not (kind := DATATYPE.fullmatch(name)):
        remedy = "Convert it with mrconvert's -datatype float32"
        raise common.unsupported(path, f"its datatype is {name[:40]!r}", remedy)
    return np.dtype(BYTE_ORDERS[kind[2]] + np.dtype(kind[1]).char)


def _grid(
    fields: Fields, sizes: list[int], order: list[int], backwards: list[bool], path: Path
) -> Grid:
    spacing = [*_numbers(_last(fields, "vox", path), 1, "vox", path), 1, 1][:3]
    last_voxel, affine = np.array(sizes[:3]) - 1, np.eye(4)
    if rows := fields["transform"]:
        if len(rows) < 3:
            raise _corrupt(path, "its transform lacks a row")
        affine[:3] = [_numbers(row, 4, "transform", path)[:4] for row in rows[:3]]
    else:  # MRtrix3 then centres the image
        affine[:3, 3] = -last_voxel * spacing / 2
    affine[:3, :3] *= spacing
    for axis in np.flatnonzero(backwards[:3]):
        affine[:, 3] += affine[:, axis] * last_voxel[axis]
        affine[:3, axis] *= -1
    stored = [axis for axis in order if axis < 3]
    return common.oriented_grid(tuple(sizes[a] for a in stored), affine[:, [*stored, 3]], path)


def _layout(sizes: list[int], order: list[int], backwards: list[bool]) -> Layout | None:
    def volume_step(axis: int) -> int:
        return 0 if axis < 3 else prod(sizes[3:axis]) * (-1 if backwards[axis] else 1)

    return Layout.unless_plain([Axis(sizes[axis], volume_step(axis)) for axis in order])


def _data_location(fields: Fields, header_end: int | None, path: Path) -> tuple[Path, int]:
    if len(fields["file"]) > 1:
        advice = "its voxels are in several files. Join them: `mrconvert {file} {stem}.mif`."
        raise images.refusal_with_command(path, advice)
    entry = _last(fields, "file", path)
    with_offset = re.fullmatch(r"(.*\S)\s+([0-9]{1,18})", entry)
    name, offset = (with_offset[1], int(with_offset[2])) if with_offset else (entry, 0)
    if name != ".":
        return common.data_file(path, name), offset
    if header_end is None or offset < header_end:
        raise _corrupt(path, "it is truncated, or its voxels start within it")
    with open_input(path) as stream:
        if stream.read(len(BOM_UTF8)) == BOM_UTF8:
            raise _corrupt(path, "an editor's byte-order mark has shifted its voxels")
    return path, offset


def _scaling(fields: Fields, path: Path) -> tuple[float, float]:
    text = (fields["scaling"] or ["0,1"])[-1]
    intercept, slope = _numbers(text, 2, "scaling", path)[:2]
    if slope == 0 or not (np.abs([intercept, slope]) < 1e38).all():
        raise _corrupt(path, f"scaling is {text[:40]!r}")
    return slope, intercept


def _read_table(rows: list[str], affine: np.ndarray, path: Path, notes: Notes) -> RawTable:
    table = np.array([_numbers(row, 4, "dw_scheme", path)[:4] for row in rows])
    name = f"{path}'s dw_scheme"
    return RawTable(table[:, 3], table[:, :3].T, name, name, from_bvec_frame("world", affine).T)


@np.errstate(all="ignore")
def open_mrtrix(path: Path) -> images.Image:
    """Reads only the header. Raises InputError if that is corrupt."""
    fields, header_end = _read_fields(path)
    sizes, order, backwards = _axes(fields, path)
    volumes, repetitions = images.count_volumes(sizes, path)
    dtype, grid = _stored_type(fields, path), _grid(fields, sizes, order, backwards, path)
    data_path, offset = _data_location(fields, header_end, path)

    codec = compression_of(path) if data_path == path else None
    payload, packed = None, fields["datatype"][-1].lower() == "bit"
    if packed or data_path != path:
        segments, size = (Segment(data_path, skipped=offset),), prod(sizes) * dtype.itemsize
        payload = Payload(segments, size, dtype, codec, "bits" if packed else "raw")
    rows = fields["dw_scheme"]
    return images.Image(
        path,
        path,
        data_path,
        common.nifti_geometry(grid),
        grid,
        volumes,
        dtype,
        0 if payload else offset,
        *_scaling(fields, path),
        compressed=codec is not None,
        repetitions=repetitions,
        layout=_layout(sizes, order, backwards),
        payload=payload,
        own_table=partial(_read_table, rows, grid.affine, path) if rows else None,
    )
