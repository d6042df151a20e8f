"""Bring b-values to s/mm², from whichever units or encoding they were written in."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients.options import B_UNITS
from dtifit_psd.notes import Notes, Remedy, name_volumes

GE_OFFSET = 1e9  # some GE software adds this to b in its private DICOM field
# The limits are chosen.
LARGEST_B = 2e5  # s/mm²; beyond any imaging gradient
MOST_IN_MS_UM2, LEAST_IN_S_M2 = 20, 1e6  # of the largest b as it is written
OFFSET_RANGE = (100, 20_000)  # s/mm²; of the largest b that is believed to lie beneath the offset
CORRECT_OR_EXCLUDE = Remedy("correct it"), Remedy("use --exclude", "--exclude")


def _has_ge_offset(bvals: np.ndarray) -> bool:
    """In s/m² the same numbers would be b = 1000, given to an unlikely six digits."""
    remainder = np.where(bvals >= GE_OFFSET, bvals - GE_OFFSET, bvals)
    return bool(bvals.max() >= GE_OFFSET and OFFSET_RANGE[0] <= remainder.max() <= OFFSET_RANGE[1])


def _guess_units(largest: float) -> str:
    if 0 < largest <= MOST_IN_MS_UM2:
        return "ms/um2"
    return "s/m2" if largest >= LEAST_IN_S_M2 else "s/mm2"


def in_standard_units(
    bvals: np.ndarray, numbers: np.ndarray, name: str, units: str | None, notes: Notes
) -> tuple[np.ndarray, str | None]:
    """b in s/mm², and how it was read if that was a guess, which the signal must then bear out.

    `numbers` are the volumes' numbers and `name` the table's, for messages.
    """
    if (bad := ~(np.isfinite(bvals) & (bvals >= 0))).any():
        raise InputError(
            f"{name}: the b-value of {name_volumes(numbers[bad])} is {bvals[bad][0]:g}. "
            "It must be zero or more",
            *CORRECT_OR_EXCLUDE,
        )
    largest = bvals.max()
    if units in (None, "s/mm2") and _has_ge_offset(bvals):
        read = f"read as {largest - GE_OFFSET:g} s/mm2 plus GE's offset of 1e9"
        text = f"the largest b-value is {largest:.0f}; {read}"
        remedy = Remedy("--b-units s/m2 overrides this", "--b-units")
        notes.about_table("ge-offset", name, text, remedy, repaired=True)
        return bvals % GE_OFFSET, None if units else "s/mm2 plus GE's offset"

    chosen = units or _guess_units(largest)
    guessed = chosen if units is None and chosen != "s/mm2" else None
    text = f"the largest b-value is {largest:g}; read as {chosen} and converted to s/mm2"
    if guessed:
        remedy = Remedy("--b-units overrides this", "--b-units")
        notes.about_table("guessed-units", name, text, remedy, repaired=True)
    elif chosen != "s/mm2":
        notes.repair(f"{name}: {text}", warn=False)
    if largest * B_UNITS[chosen] > LARGEST_B:
        raise InputError(
            f"{name}: a b-value of {largest:g} {chosen} is beyond any scanner",
            Remedy("check the file for numbers run together"),
            Remedy("set --b-units", "--b-units"),
        )
    return bvals * B_UNITS[chosen], guessed
