"""Read regions' names from a BIDS dseg.tsv or a FreeSurfer colour table, however it was saved."""

import csv
import re
from pathlib import Path

from dtifit_psd.errors import InputError
from dtifit_psd.io.text import read_text

SEPARATORS = "\t;,"  # a spreadsheet may have saved it with any
WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,18}(\.0*)?")
REMEDY = "Give a dseg.tsv with the columns index and name, or a FreeSurfer colour table"


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split()
    return [each.strip() for each in next(csv.reader([line], delimiter=separator))]


def _layout(first_line: str) -> tuple[str | None, int, int, bool]:
    """The separator, the columns of the index and the name, and whether that line is a header."""
    for separator in (*SEPARATORS, None):
        if {"index", "name"} <= set(header := [c.lower() for c in _cells(first_line, separator)]):
            return separator, header.index("index"), header.index("name"), True
    # A colour table aligns its columns with any mixture of tabs and spaces.
    saved_as_csv = re.match(r'\s*"?[0-9]+"?([,;])', first_line)
    return saved_as_csv[1] if saved_as_csv else None, 0, 1, False


def _name_without_header(cells: list[str]) -> str:
    """All that stands between the index and the colour's three or four numbers."""
    words = [each for each in cells[1:] if each]
    for _ in range(4):
        if len(words) > 1 and WHOLE_NUMBER.fullmatch(words[-1]):
            words.pop()
    return " ".join(words)


def read_region_names(path: Path) -> dict[int, str]:
    text = read_text(path, "table of names").replace("\ufeff", "")
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1)
        if line.strip(' "' + SEPARATORS) and not line.lstrip(' \t"').startswith("#")
    ]
    names: dict[int, str] = {}
    try:
        separator, index_at, name_at, has_header = _layout(lines[0][1] if lines else "")
        rows = [(number, _cells(line, separator)) for number, line in lines[has_header:]]
    except csv.Error as error:
        raise InputError(f"{path}: it is no table ({error}). {REMEDY}.") from error
    for number, cells in rows:
        if len(cells) <= max(index_at, name_at) or not WHOLE_NUMBER.fullmatch(cells[index_at]):
            raise InputError(f"{path}: line {number} has no whole index with a name. {REMEDY}.")
        index = int(cells[index_at].partition(".")[0])
        name = cells[name_at] if has_header else _name_without_header(cells)
        if names.setdefault(index, name) != name:
            raise InputError(f"{path}: line {number} gives index {index} a second name. Keep one.")
    if not names:
        raise InputError(f"{path}: it names no region. {REMEDY}.")
    return names
