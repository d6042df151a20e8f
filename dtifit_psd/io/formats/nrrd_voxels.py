"""Where an NRRD's voxels are, and how they are written."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dtifit_psd.io import files
from dtifit_psd.io.formats import common
from dtifit_psd.io.formats.common import corrupt
from dtifit_psd.io.payload import Payload, Segment

Fields = dict[str, Any]  # as pynrrd parses them

MAX_DATA_FILES = 200_000  # chosen
NO_INTERCEPT = 0.01  # of a step; chosen, so that rounding in the header leaves zeros zero
C_TYPES = {"char": "int8", "short": "int16", "int": "int32", "longlong": "int64"}
ENCODINGS = {  # the codec, and how numbers are written
    "raw": (None, "raw"),
    "hex": (None, "hex"),
    **dict.fromkeys(("txt", "text", "ascii"), (None, "text")),
    **dict.fromkeys(("gz", "gzip"), ("gz", "raw")),
    **dict.fromkeys(("bz2", "bzip2"), ("bz2", "raw")),
}


def _stored_type(fields: Fields, as_text: bool, path: Path) -> np.dtype:
    name = re.sub(r"^signed| |_t$", "", fields["type"].lower().replace("unsigned", "u"))
    name = re.sub(r"(short|long)int$", r"\1", name)
    sign, base = ("u", name[1:]) if name.startswith("u") else ("", name)
    name = sign + (C_TYPES | {"float": "float32", "double": "float64"}).get(base, base)
    if not re.fullmatch(r"u?int(8|16|32|64)|float(32|64)", name):
        raise common.unsupported(path, f"its type is {fields['type'][:40]!r}")
    if as_text or np.dtype(name).itemsize == 1:
        return np.dtype(name)
    if (endian := fields.get("endian", "").lower()) not in ("little", "big"):
        raise corrupt(path, "endian is neither little nor big")
    return np.dtype(name).newbyteorder("<" if endian == "little" else ">")


def read_scaling(fields: Fields, dtype: np.dtype) -> tuple[float, float]:
    """Slope and intercept: "old min" and "old max" are what the type's extreme integers mean."""
    lowest, highest = fields.get("old min", np.nan), fields.get("old max", np.nan)
    if dtype.kind == "f" or not -1e38 < lowest < highest < 1e38:
        return 1.0, 0.0
    limits = np.iinfo(dtype)
    slope = (highest - lowest) / (limits.max - limits.min)
    intercept = lowest - limits.min * slope
    return slope, intercept if abs(intercept) > NO_INTERCEPT * slope else 0.0


def _data_names(entry: str, listed: list[str], path: Path) -> list[str]:
    """From one name, a list, or a printf pattern with its first and last numbers and a step."""
    number = r"\s+(-?[0-9]{1,9})"
    series = re.fullmatch(rf"([^%\s]*%[0-9]{{0,2}}d[^%\s]*){number * 3}(?:\s+[0-9]+)?", entry)
    if not series:
        return listed or [entry]
    first, last, step = map(int, series.groups()[1:])
    numbers = range(first, last + (1 if step > 0 else -1), step) if step else range(0)
    if not 0 < len(numbers) <= MAX_DATA_FILES:
        raise corrupt(path, f"data file is {entry[:40]!r}")
    return [series[1] % number for number in numbers]


def _after_lines(path: Path, start: int, lines: int) -> int:
    with files.open_stored(path) as file:
        file.seek(start)
        while lines and (line := file.readline(1 << 16)):
            lines -= line.endswith(b"\n")
        return file.tell()


def _with_skips(payload: Payload, segment: Segment, fields: Fields, path: Path) -> Segment:
    lines, skipped = fields.get("line skip", 0), fields.get("byte skip", 0)
    if lines < 0 or skipped < -1 or (skipped == -1 and payload.encoding != "raw"):
        raise corrupt(path, f"line skip is {lines} and byte skip is {skipped}")
    if lines:
        segment = replace(segment, start=_after_lines(segment.path, segment.start, lines))
    if skipped == -1:  # the voxels are the last bytes
        held = files.stored_size(segment.path) - segment.start
        if payload.codec:
            with payload.open_segment(segment) as stream:
                held = files.skip(stream, sys.maxsize)
        skipped = max(held - payload.segment_bytes, 0)
    return replace(segment, skipped=skipped)


def locate_voxels(
    fields: Fields, listed: list[str], header_end: int | None, samples: int, path: Path
) -> Payload:
    """`listed` are the names after "data file: LIST", and `samples` the product of the sizes."""
    if (encoding := fields["encoding"].lower()) not in ENCODINGS:
        raise common.unsupported(path, f"its encoding is {encoding[:40]!r}")
    codec, numbers = ENCODINGS[encoding]
    dtype = _stored_type(fields, numbers == "text", path)
    if "data file" in fields:
        names = _data_names(fields["data file"], listed, path)
        segments = [Segment(common.data_file(path, name)) for name in names]
    elif header_end is None:
        raise corrupt(path, "it is truncated, or names no data file")
    else:
        segments = [Segment(path, header_end)]
    if samples % len(segments):
        raise corrupt(path, f"its voxels cannot be shared among {len(segments)} files")
    payload = Payload((), samples // len(segments) * dtype.itemsize, dtype, codec, numbers)
    return replace(payload, segments=tuple(_with_skips(payload, s, fields, path) for s in segments))
