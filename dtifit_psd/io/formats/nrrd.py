"""NRRD images: .nrrd, and .nhdr with its voxels in other files.

pynrrd parses the header's fields. It would load every voxel at once, so they are streamed here.
"""

import re
import warnings
from functools import partial
from math import prod
from pathlib import Path

import nrrd
import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io import files
from dtifit_psd.io import image as images
from dtifit_psd.io.compression import CODECS
from dtifit_psd.io.formats import common, nrrd_table
from dtifit_psd.io.formats.common import corrupt, unsupported
from dtifit_psd.io.formats.nrrd_voxels import Fields, locate_voxels, read_scaling
from dtifit_psd.io.grid import length_unit, unoriented_grid
from dtifit_psd.io.layout import Axis, Layout
from dtifit_psd.notes import Notes

USED_FIELDS = (
    "type, dimension, sizes, encoding, endian, kinds, spacings, space, space directions, "
    "space origin, space units, measurement frame, byte skip, line skip, data file, "
    "old min, old max"
)
NEWEST = "NRRD0005"
LPS = (-1, -1, 1)
TO_RAS = {
    **dict.fromkeys(("rightanteriorsuperior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("leftanteriorsuperior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("leftposteriorsuperior", "lps", "scannerxyz"), LPS),
}
UNITS = {
    "m": 1e3,
    **dict.fromkeys(("cm", "centim"), 10.0),
    **dict.fromkeys(("mm", "millim", "", "???"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "microm", "micron"), 1e-3),
    **dict.fromkeys(("nm", "nanom"), 1e-6),
}
THREE_AXES = "Give it three, even if one has a single voxel"


def _read_header(path: Path) -> tuple[Fields, dict[str, str], list[str], int | None]:
    """The fields, the key:=value pairs, the names after "data file: LIST", and the header's end."""
    lines, end = common.read_header_lines(path, b"")
    if re.fullmatch(r"NRRD[0-9]{4}", lines[0]) and lines[0] > NEWEST:
        raise unsupported(path, f"its version is {lines[0]}")
    spelled = {name.replace(" ", ""): name for name in USED_FIELDS.split(", ")}  # "byteskip" too
    field_lines, pairs, listed = [], {}, []
    for number, line in enumerate(lines[1:], 1):
        key, colon, value = line.partition(":")
        if not line or line.startswith("#"):
            continue
        if not colon:
            raise corrupt(path, f"line {number + 1} is {line[:40]!r}")
        if value.startswith("="):
            pairs[key.strip()] = value[1:].strip()
        elif name := spelled.get(key.lower().replace(" ", "")):
            if name != "data file":  # pynrrd takes a space within a vector for its end
                value = re.sub(r"([(,]) | ([,)])", r"\1\2", " ".join(value.split()))
            field_lines.append(f"{name}: {value}")
            if name == "data file" and value.split()[:1] == ["LIST"]:
                listed = list(filter(None, lines[number + 1 :]))
                break
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = nrrd.read_header([NEWEST, *field_lines])
    except (nrrd.errors.NRRDError, ValueError, IndexError, OverflowError) as error:
        raise corrupt(path, str(error)[:80]) from error
    if missing := [name for name in ("type", "sizes", "encoding") if name not in parsed]:
        raise corrupt(path, f"it has no {missing[0]}")
    comments = [line for line in lines if line.startswith("#")]
    return _without_time(dict(parsed, comments=comments)), pairs, listed, end


def _without_time(fields: Fields) -> Fields:
    """ITK writes a series as a space of four dimensions, the last of which is its own."""
    directions = fields.get("space directions", np.empty(0))
    if directions.shape != (4, 4) or directions[3, :3].any() or directions[:3, 3].any():
        return fields
    spatial = {"space directions": np.vstack([directions[:3, :3], np.full(3, np.nan)])}
    spatial |= {key: fields[key][:3] for key in ("space origin", "space units") if key in fields}
    if "measurement frame" in fields:
        spatial["measurement frame"] = fields["measurement frame"][:3, :3]
    return fields | spatial


def _space_axes(fields: Fields, count: int, path: Path) -> list[int]:
    """Which three of the `count` axes are those of space."""
    kinds = [kind.lower() for kind in fields.get("kinds", [])]
    if tensor := next((kind for kind in kinds if re.search("matrix|color|complex", kind)), None):
        raise InputError(f"{path}: its voxels are of kind {tensor[:40]}. Give the original series.")
    if "space directions" in fields:
        of_space = np.isfinite(fields["space directions"]).any(axis=1).tolist()
    elif kinds:
        of_space = [kind in ("space", "domain") for kind in kinds]
    else:
        of_space = [axis < 3 for axis in range(count)]
    if len(of_space) != count:
        raise corrupt(path, f"it describes {len(of_space)} axes, and has {count} sizes")
    if not any(of_space) and "space directions" not in fields:  # the kinds are unknown
        of_space = [axis < 3 for axis in range(count)]
    if sum(of_space) != 3:
        raise unsupported(path, f"it has {sum(of_space)} axes of space", THREE_AXES)
    return np.flatnonzero(of_space).tolist()


def _to_ras(fields: Fields, path: Path, notes: Notes) -> np.ndarray:
    space = re.sub("[-_ ]|time$|(?<=^...)t$", "", fields.get("space", "").lower())
    if space not in TO_RAS:
        text = "its space is not anatomical, so left and right are unknown; assumed LPS"
        notes.about_scan("unoriented", path, text)
    return np.diag(np.array(TO_RAS.get(space, LPS), float))


def _millimetres(unit: str, spacing: np.ndarray, path: Path, notes: Notes) -> float:
    """The size of a unit of space, which is free text."""
    name = re.sub(r"met(er|re)s?$|(?<=micron)s$", lambda m: "m" if m[1] else "", unit.lower())
    if name not in UNITS:
        text = f"its unit of length, {unit[:40]!r}, is unknown; read as mm"
        notes.about_scan("length-unit", path, text, repaired=True)
    scale = UNITS.get(name, 1.0)
    return scale if scale == 1 else length_unit(unit, scale, spacing, str(path), notes)


def _grid(
    fields: Fields, sizes: list[int], axes: list[int], path: Path, notes: Notes
) -> tuple[Grid, np.ndarray]:
    """The grid, and the matrix from the header's space to RAS."""
    shape = tuple(sizes[axis] for axis in axes)
    if "space directions" not in fields:
        given = np.abs(fields.get("spacings", []))
        spacing = given[axes] if len(given) == len(sizes) else np.ones(3)
        spacing = np.where((spacing > 1e-30) & (spacing < 1e20), spacing, 1)
        grid = unoriented_grid(shape, spacing, str(path), notes, "space directions")
        return grid, np.sign(grid.affine[:3, :3])
    directions, origin = fields["space directions"][axes], fields.get("space origin", np.zeros(3))
    units = list(fields.get("space units", ["mm"]))
    if directions.shape != (3, 3):
        raise unsupported(path, "its space does not have three dimensions", THREE_AXES)
    if np.shape(origin) != (3,) or len(units) not in (1, 3):
        raise corrupt(path, "its space origin or space units are not three")
    origin = np.zeros(3) if np.isnan(origin).all() else origin  # Teem's way to say "unknown"
    spacing = np.linalg.norm(directions, axis=1)
    scales = np.c_[[_millimetres(unit, spacing, path, notes) for unit in units]]
    to_ras, affine = _to_ras(fields, path, notes), np.eye(4)
    affine[:3] = scales * to_ras @ np.column_stack([*directions, origin])
    return common.oriented_grid(shape, affine, path), to_ras


def _layout(sizes: list[int], space_axes: list[int]) -> Layout | None:
    axes, step = [], 1
    for axis, size in enumerate(sizes):
        axes.append(Axis(size, 0 if axis in space_axes else step))
        step *= 1 if axis in space_axes else size
    return Layout.unless_plain(axes)


@np.errstate(all="ignore")
def open_nrrd(path: Path, notes: Notes) -> images.Image:
    """Reads only the header. Raises InputError if that is corrupt."""
    if codec := files.compression_of(path):
        program = CODECS[codec].name
        advice = (
            f"an NRRD compressed whole. Unpack it: `{program} -dc {{file}} > {{stem}}_plain.nrrd`."
        )
        raise images.refusal_with_command(path, advice)
    fields, pairs, listed, header_end = _read_header(path)
    sizes = fields["sizes"].tolist()
    if not 1 <= len(sizes) == fields.get("dimension", len(sizes)) <= 16 or min(sizes) < 1:
        raise corrupt(path, "its sizes are not those of a volume or a series")
    axes = _space_axes(fields, len(sizes), path)
    others = [axis for axis in range(len(sizes)) if axis not in axes]
    volumes, repetitions = images.count_volumes([sizes[axis] for axis in axes + others], path)
    grid, to_ras = _grid(fields, sizes, axes, path, notes)
    payload = locate_voxels(fields, listed, header_end, prod(sizes), path)

    slope, intercept = read_scaling(fields, payload.dtype)
    if (slope, intercept) != (1, 0):
        text = f"samples read as {slope:.6g} x stored {intercept:+.6g}, by its oldmin and oldmax"
        notes.repair(f"{path}: {text}", warn=False)

    frame, comments = fields.get("measurement frame", np.eye(3)), fields["comments"]
    table = partial(
        nrrd_table.read_table, pairs, frame, to_ras, grid.affine, path, comments=comments
    )
    return images.Image(
        path,
        path,
        payload.segments[0].path,
        common.nifti_geometry(grid),
        grid,
        volumes,
        payload.dtype,
        offset=0,
        slope=slope,
        intercept=intercept,
        compressed=payload.codec is not None,
        repetitions=repetitions,
        layout=_layout(sizes, axes),
        payload=payload,
        own_table=table if nrrd_table.has_table(pairs) else None,
    )
