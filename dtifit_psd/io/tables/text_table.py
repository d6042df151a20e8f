"""Read a table of numbers, however it was laid out: lenient in spelling, strict in meaning."""

import re
import unicodedata
from itertools import pairwise
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io.tables.spelling import (
    NUMBER,
    commas_are_within_numbers,
    thousands_mark,
    to_number,
)
from dtifit_psd.io.text import read_text

MAX_FIELDS = 400_000  # chosen; it admits nine numbers for each of 32,767 volumes
SEPARATOR = re.compile(r"[\s;,]+")
# What spreadsheets and R write for a missing value. It must not pass for a comment or a title.
MISSING = r"#(?:N/A|[A-Z/0]+[!?])|\b(?:N/A|n/a|NA|NULL|None|-?Infinity)\b"
COMMENT = re.compile(rf"(?!{MISSING})(?:#|%|//).*")
DECORATION = str.maketrans(
    dict.fromkeys("\"'`‘’“”[](){}|", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | dict.fromkeys("−–‐", "-")
)
RESPELLINGS = (
    (r"(?<![\d.,])([1-9]\d?)[\u00a0\u202f\u2009'’](?=\d{3}(?!\d))", r"\1"),  # 1 000
    (r"(?i)nan\(\w*\)|1\.#(?:IND|QNAN)0*", "nan"),  # as Windows' C libraries print it
    (r"\((\d+[.,]?\d*)\)", r"<\1>"),  # an accountant's minus, or not: it is left to be refused
)
COLUMN_NAME = re.compile(r"(?:b|g|dir|grad|b?vecs?)?([xyz])|(b)(?:vals?|values?)?(?:smm2?)?")

Line = tuple[int, str]


def _lines(text: str, name: str) -> list[Line]:
    """Numbered lines, without comments, quotes, brackets and empty rows."""
    if len(SEPARATOR.split(text, MAX_FIELDS)) > MAX_FIELDS:
        raise InputError(
            f"{name}: beyond the limit of {MAX_FIELDS:,} numbers. Is it the right file?"
        )
    for pattern, plain in RESPELLINGS:
        text = re.sub(pattern, plain, text)
    lines = enumerate(unicodedata.normalize("NFKC", text).splitlines(), 1)
    bare = ((n, COMMENT.sub("", line).translate(DECORATION)) for n, line in lines if line.strip())
    return [(n, line.strip()) for n, line in bare if SEPARATOR.sub("", line)]


def _is_prose(line: str) -> bool:
    """Whether a line is a title, header or footer, rather than numbers with a mistake in them."""
    words = SEPARATOR.split(line.strip(",; \t"))
    numbers = sum(bool(NUMBER.fullmatch(word)) for word in words)
    if re.fullmatch(MISSING, words[0]):
        return False
    if re.match(r"[+-]?[.,]?\d", words[0]) or NUMBER.fullmatch(words[0]):
        rest = [word[0].isalpha() and not re.fullmatch(MISSING, word) for word in words[1:]]
        return numbers == 0 or (numbers == 1 and rest != [] and all(rest))  # "30 directions"
    return numbers < 3 or numbers < len(words) - 2


def _split(lines: list[str], name: str, pairs_possible: bool) -> list[list[str]]:
    rows = [re.sub(r",(?=\s|$)|;", " ", line).split() for line in lines]
    fields = [field for row in rows for field in row]
    single = len(fields) == len(rows)
    if (single and pairs_possible) or not commas_are_within_numbers(fields):
        return [SEPARATOR.split(line.strip(",; \t")) for line in lines]
    before_comma = [field.partition(",")[0] for field in fields if "," in field]
    counting = len(before_comma) == len(rows) > 5 and all(map(str.isdecimal, before_comma))
    if counting and all(float(b) == float(a) + 1 for a, b in pairwise(before_comma)):
        raise InputError(f"{name}: its first column seems to number the rows. Remove that column.")
    return rows


def _positions(labels: list[str], wanted: str) -> list[int] | None:
    """Where each of the `wanted` letters (x, y, z, b) is, if the labels name each exactly once."""
    matches = (COLUMN_NAME.fullmatch(re.sub(r"[\W_]", "", label.lower())) for label in labels)
    letters = [match and (match[1] or match[2]) for match in matches]
    found = wanted and all(letters.count(letter) == 1 for letter in wanted)
    return [letters.index(letter) for letter in wanted] if found else None


def _by_name(
    rows: list[tuple[int, list[str]]], header: str, wanted: str, name: str
) -> list[tuple[int, list[str]]]:
    """Follow row labels or a header, which may order the axes otherwise or add columns."""
    if all(
        len(row) > 1 and row[0][0].isalpha() and not NUMBER.fullmatch(row[0]) for _, row in rows
    ):
        order = _positions([row[0] for _, row in rows], wanted) or range(len(rows))
        if not _positions(SEPARATOR.split(header), wanted):
            return [(rows[at][0], rows[at][1][1:]) for at in order]
    labels = re.split(r"\s*[,;\t]\s*", header) if re.search("[,;\t]", header) else header.split()
    if labels[-1:] == [""]:  # after a last separator
        labels.pop()
    columns = _positions(labels, wanted)
    if columns and all(len(row) == len(labels) for _, row in rows):
        return [(number, [row[at] for at in columns]) for number, row in rows]
    if columns and columns != sorted(columns):
        raise InputError(
            f"{name}: its header {header[:40]!r} reorders the columns but does not match the rows. "
            f"Give the columns in the order {' '.join(wanted)}."
        )
    return rows


def parse_rows(text: str, name: str, wanted: str = "") -> list[list[float]]:
    """The rows of numbers. `wanted` names a gradient table's columns, such as "xyz"."""
    lines = _lines(text, name)
    numeric = [at for at, (_, line) in enumerate(lines) if not _is_prose(line)]
    if not numeric:
        raise InputError(f"{name}: it holds no rows of numbers. Is it the right file?")
    header = lines[numeric[0] - 1][1] if numeric[0] else ""
    numbers, body = zip(*lines[numeric[0] : numeric[-1] + 1], strict=True)
    named_pairs = "," in header and bool(_positions(header.split(","), wanted))
    fields = _split(list(body), name, pairs_possible=named_pairs or not wanted)
    rows = _by_name(list(zip(numbers, fields, strict=True)), header, wanted, name)
    numerals = [field for _, row in rows for field in row if not re.search("[^-+.,0-9eE]", field)]
    thousands = thousands_mark(numerals, name)

    def value(field: str, line: int) -> float:
        if (number := to_number(field, thousands)) is None:
            raise InputError(
                f"{name}: line {line} has {field[:40]!r}, which is not a plain number. "
                "Correct it, or start the line with # if it is a comment."
            )
        return number

    return [[value(field, line) for field in row] for line, row in rows]


def read_rows(path: Path, wanted: str = "") -> list[list[float]]:
    """`parse_rows` on a file."""
    return parse_rows(read_text(path), str(path), wanted)


def rectangular(rows: list[list[float]], path: Path) -> np.ndarray:
    """The rows as a matrix. Raises InputError, naming `path`, if they differ in length."""
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: row {number} has {len(row)} numbers, and row 1 has {len(rows[0])}. "
                "Look for a missing or split value."
            )
    return np.array(rows)


def read_matrix(path: Path, wanted: str = "") -> np.ndarray:
    """`read_rows`, as a matrix."""
    return rectangular(read_rows(path, wanted), path)
