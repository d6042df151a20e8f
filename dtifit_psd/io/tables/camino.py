"""Camino's scheme files, which name their kind in a VERSION line."""

import re

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.notes import name_shape

GYROMAGNETIC_RATIO = 2.6752219e8  # of the proton, in rad/s/T (CODATA)
PULSED = "STEJSKALTANNER"
COLUMNS = {"BVECTOR": "x y z b", PULSED: "x y z G DELTA delta TE"}
NUMBERED = {"1": PULSED, "2": "BVECTOR"}
# A spreadsheet may have quoted the line, or split it into cells.
VERSION = re.compile(r"""^[\ufeff\s"',;]*?(#\s*)?VERSION["']?:[\s"',;]*?(\w+)[\s"',;]*$""", re.I)
LONGEST_LINE = 200  # characters; chosen


def scheme_kind(text: str, name: str) -> str | None:
    """A key of COLUMNS, or None if it is no Camino scheme. Other kinds raise InputError."""
    for line in text.splitlines():
        if not (found := VERSION.match(line[:LONGEST_LINE])):
            continue
        is_comment, kind = found[1], found[2].upper()
        if is_comment and kind not in COLUMNS:  # any program's version
            continue
        if (kind := NUMBERED.get(kind, kind)) not in COLUMNS:
            raise InputError(
                f"{name}: a Camino scheme of version {kind}, which is not supported. "
                "Give a BVECTOR or STEJSKALTANNER scheme."
            )
        return kind
    return None


@np.errstate(all="ignore")
def scheme_bvals(rows: np.ndarray, kind: str, name: str) -> np.ndarray:
    """As they stand; or for pulses in T/m and seconds, (γGδ)²(Δ − δ/3) in s/mm²."""
    if rows.shape[1] != len(COLUMNS[kind].split()):
        raise InputError(
            f"{name}: found {name_shape(rows.shape)} numbers, where a Camino {kind} scheme has "
            f"the columns {COLUMNS[kind]}. Correct them, or its VERSION line."
        )
    if kind != PULSED:
        return rows[:, 3]
    strength, separation, duration = rows[:, 3:6].T
    return 1e-6 * (GYROMAGNETIC_RATIO * strength * duration) ** 2 * (separation - duration / 3)
