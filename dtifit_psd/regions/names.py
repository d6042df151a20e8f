"""Read regions' names from a BIDS dseg.tsv or a FreeSurfer colour table, however it was saved."""

import csv
import re
from collections.abc import Iterator
from io import StringIO
from itertools import islice
from pathlib import Path

from dtifit_psd.errors import InputError
from dtifit_psd.io.text import read_text

SEPARATORS = "\t;,"  # a spreadsheet may have saved it with any
MOST_TITLE_LINES = 20  # chosen
WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,18}(\.0*)?")
REMEDY = "Give a dseg.tsv with the columns index and name, or a FreeSurfer colour table"


Entry = tuple[int, str, str]  # a line's number, its index and its name


def _under_header(text: str) -> list[Entry] | None:
    """None unless one of the first lines has the columns index and name."""
    for separator in SEPARATORS:
        reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
        for header in islice(reader, MOST_TITLE_LINES):
            if {"index", "name"} <= set(columns := [each.strip().lower() for each in header]):
                rows = (
                    dict(zip(columns, row, strict=False)) for row in reader if "".join(row).strip()
                )
                return [
                    (reader.line_num, r.get("index", "").strip(), r.get("name", "")) for r in rows
                ]
    return None


def _of_colour_table(text: str) -> Iterator[Entry]:
    """A name is all that stands between the index and the colour's three or four numbers."""
    for number, line in enumerate(text.split("\n"), 1):
        saved_as_csv = re.match(r'\s*"?[0-9]+"?([,;])', line)
        cells = (
            next(csv.reader([line], delimiter=saved_as_csv[1])) if saved_as_csv else line.split()
        )
        if line.strip(' "' + SEPARATORS) and not cells[0].lstrip('"').startswith("#"):
            words = [each for each in cells[1:] if each]
            for _ in range(4):
                if len(words) > 1 and WHOLE_NUMBER.fullmatch(words[-1]):
                    words.pop()
            yield number, cells[0].strip(), " ".join(words)


def read_region_names(path: Path) -> dict[int, str]:
    text = re.sub(r"\r\n?", "\n", read_text(path, "table of names").replace("\ufeff", ""))
    try:
        entries = _under_header(text)
        entries = list(_of_colour_table(text)) if entries is None else entries
    except csv.Error as error:
        raise InputError(f"{path}: it is no table ({error}). {REMEDY}.") from error
    names: dict[int, str] = {}
    for line, index, words in entries:
        if WHOLE_NUMBER.fullmatch(index):
            label, name = int(index.partition(".")[0]), " ".join(words.split())
            if names.setdefault(label, name) != name:
                raise InputError(
                    f"{path}: line {line} gives index {label} a second name. Keep one."
                )
        elif not index.startswith("#"):
            raise InputError(f"{path}: line {line} has no whole number as its index. {REMEDY}.")
    if not any(names.values()):
        raise InputError(f"{path}: it names no region. {REMEDY}.")
    return names
