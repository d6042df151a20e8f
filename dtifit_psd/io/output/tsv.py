"""Write tables with tabs between their cells."""

import re
from collections.abc import Iterable
from math import isnan

FORMULA_STARTS = ("=", "+", "-", "@")
MISSING = "n/a"  # as BIDS has it


def cell(value: object) -> str:
    """Text can neither break the row nor start a formula."""
    if value is None or (isinstance(value, float) and isnan(value)):
        return MISSING
    if isinstance(value, int | float):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    text = "; ".join(value) if isinstance(value, list) else str(value)
    text = re.sub(r"[\s\x00-\x1f]+", " ", text).strip().replace('"', "'")
    return "'" + text if text.startswith(FORMULA_STARTS) else text or MISSING


def as_tsv(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    return "".join("\t".join(map(cell, row)) + "\n" for row in (header, *rows))
