"""How numbers are spelled: decimal marks, thousands separators, exponents and NaN."""

import re

from dtifit_psd.errors import InputError

NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?|nan|inf)", re.I | re.A)
DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(?:[ed][+-]?\d+)?", re.I)
BOTH_MARKS = re.compile(r"[1-9]\d{0,2}(?:(,)\d{3})+\.\d+|[1-9]\d{0,2}(?:\.\d{3})+,\d+")
MAYBE_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")


def commas_are_within_numbers(fields: list[str]) -> bool:
    """No gradient table has two columns, so commas are no separators if they come singly."""
    with_commas = (field for field in fields if "," in field)
    return all(DECIMAL_COMMA.fullmatch(f) or BOTH_MARKS.fullmatch(f) for f in with_commas)


def thousands_mark(fields: list[str], name: str) -> str | None:
    """The mark that groups thousands, if one does. Refuses where that cannot be told."""
    if both := next(filter(None, map(BOTH_MARKS.fullmatch, fields)), None):
        return "," if both[1] else "."
    marked = {mark: found for mark in ".," if (found := [f for f in fields if mark in f])}
    could_group = [m for m, found in marked.items() if all(map(MAYBE_THOUSANDS.fullmatch, found))]
    if len(marked) == 2 and len(could_group) == 1:
        return could_group[0]
    # Alone, "1,000" is the same b-value either way, as units are told by size. Not so beside 500.
    whole = max((int(f) for f in fields if f.isdecimal() and len(f) < 10), default=0)
    if len(marked) == 2 or (could_group and 0 < whole < 1000):
        example = marked[(could_group or [","])[0]][0]
        raise InputError(
            f"{name}: {example[:40]!r} could hold a decimal mark or a separator. "
            "Write decimal points, and no thousands separators."
        )
    return None


def to_number(field: str, thousands: str | None) -> float | None:
    """None if the field is no number. `thousands` is from `thousands_mark`."""
    if thousands and (MAYBE_THOUSANDS.fullmatch(field) or BOTH_MARKS.fullmatch(field)):
        field = field.replace(thousands, "")
    field = field.replace(",", ".")
    return float(field.lower().replace("d", "e")) if NUMBER.fullmatch(field) else None
