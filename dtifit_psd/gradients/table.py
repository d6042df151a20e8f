"""The one place that interprets a gradient table: units, lengths, and which volumes count.

Whatever is repaired is noted, and whatever is ambiguous is refused with the option that settles it.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.conditioning import check_scheme
from dtifit_psd.gradients.directions import NO_DIRECTION, unit_directions
from dtifit_psd.gradients.options import AXES, TableOptions
from dtifit_psd.gradients.shells import REFERENCE_B, Shell
from dtifit_psd.gradients.units import CORRECT_OR_EXCLUDE, in_standard_units
from dtifit_psd.notes import Notes, Remedy, name_shape, name_volumes

# A direction's length may differ from 1 by so much before it is noted, warned of, or refused.
# Chosen: rounding to two decimals changes it by up to 0.009. The 1e-6 lets 0.99 and 0.95 pass.
LENGTH_NOTED, LENGTH_WARNED, LENGTH_REFUSED = 1e-4, 0.01 + 1e-6, 0.05 + 1e-6


@dataclass(frozen=True)
class RawTable:
    """A table as given, with the names that messages use for its parts."""

    bvals: np.ndarray
    bvecs: np.ndarray
    bvals_name: str = "bvals"
    bvecs_name: str = "bvecs"
    to_bvec_frame: np.ndarray = field(default_factory=lambda: np.eye(3))
    skipped: tuple[int, ...] = ()  # volumes that the table itself says to leave out

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Copies shaped (N,) and (N, 3), whichever way round they were written."""
        bvals, bvecs = np.array(self.bvals, float), np.array(self.bvecs, float)
        if np.squeeze(bvals).ndim > 1:
            swapped = 3 in bvals.shape and np.squeeze(bvecs).ndim == 1
            raise InputError(
                f"{self.bvals_name}: found {name_shape(bvals.shape)} numbers, where b-values are "
                "one row or column. "
                + ("Are bvals and bvecs swapped?" if swapped else "Give one b-value a volume.")
            )
        if bvecs.ndim != 2 or 3 not in bvecs.shape:
            remedy = Remedy("give three components a volume")
            if 4 in bvecs.shape:
                remedy = Remedy("if it is an MRtrix table, pass it as --grad", "--grad")
            found = f"{self.bvecs_name}: found {name_shape(bvecs.shape)} numbers"
            raise InputError(f"{found}, where directions are 3xN or Nx3", remedy)
        return bvals.ravel(), bvecs.T if len(bvecs) == 3 else bvecs


@dataclass(frozen=True)
class GradientTable:
    """The volumes to fit: b in s/mm², and unit directions (or zero) in the bvec frame."""

    bvals: np.ndarray
    bvecs: np.ndarray
    used: np.ndarray  # the image's volume numbers
    volumes: int  # in the image, used or not
    condition: float
    reference_b: float = REFERENCE_B  # the largest b of a reference volume
    guessed_units: str | None = None  # how b was read, where that was a guess other than s/mm²
    name: str = "bvals"  # for messages
    bvecs_name: str = "bvecs"
    noise_left: np.ndarray | None = None  # the share of each one's variance, after resampling

    @property
    def reference(self) -> np.ndarray:
        """Which of the volumes used are references."""
        return self.bvals <= self.reference_b

    @cached_property
    def shells(self) -> list[Shell]:
        return shells.find(self.bvals, self.reference_b)

    @property
    def weighted_shells(self) -> list[Shell]:
        return [shell for shell in self.shells if not shell.is_reference]


def interpret(
    raw: RawTable,
    volumes: int,
    options: TableOptions,
    notes: Notes,
    image_name: str = "data",
) -> GradientTable:
    """The table to fit an image of so many `volumes` with. Raises InputError if there is none."""
    bvals, bvecs = raw.columns()
    exclude = (*options.exclude, *raw.skipped)
    used = _not_excluded(raw, len(bvals), len(bvecs), volumes, exclude, image_name)
    bvals, guessed_units = in_standard_units(
        bvals[used], used, raw.bvals_name, options.b_units, notes
    )
    is_nan = ~(np.abs(bvecs[used]) < 1e100).all(axis=1)
    bvecs = np.where(is_nan[:, None], 0, bvecs[used])
    bvecs, length = _directions_and_lengths(bvecs, raw.bvecs_name)
    if options.bvec_norm == "scale-b":
        bvals = bvals * np.where(is_nan, 1, length**2)
        text = f"{raw.bvecs_name}: b-values scaled by each direction's length squared"
        notes.repair(text, warn=False)

    reference_b = _reference_b(bvals, bvecs, options, raw.bvals_name, notes)
    weighted = bvals > reference_b
    _check_nan(is_nan, weighted, bvals, used, raw.bvecs_name, notes)
    keep = shells.choose(bvals, options, raw.bvals_name, reference_b)
    _warn_of_dropped_references(keep, bvals, used, reference_b, raw.bvals_name, notes)
    if (traces := keep & weighted & (length == 0)).any():
        keep &= ~traces
        _note_traces(used[traces], reference_b, not weighted.all(), raw.bvecs_name, notes)
    if options.bvec_norm != "scale-b":
        checked = keep & weighted
        _check_lengths(length[checked], used[checked], raw.bvecs_name, options.bvec_norm, notes)
    for axis in sorted(set(options.flip)):
        bvecs[:, AXES.index(axis)] *= -1
        notes.repair(f"{raw.bvecs_name}: {axis} negated, as asked", warn=False)

    bvals, bvecs = bvals[keep], bvecs[keep] @ raw.to_bvec_frame.T
    condition = check_scheme(bvals, bvecs, raw.bvals_name, raw.bvecs_name, notes, reference_b)
    names = raw.bvals_name, raw.bvecs_name
    return GradientTable(
        bvals, bvecs, used[keep], volumes, condition, reference_b, guessed_units, *names
    )


def _not_excluded(
    raw: RawTable, bvals: int, bvecs: int, volumes: int, exclude: tuple[int, ...], image_name: str
) -> np.ndarray:
    if outside := [number for number in exclude if number not in range(volumes)]:
        raise InputError(
            f"{image_name}: cannot exclude {name_volumes(outside)}. "
            f"Its volumes are numbered 0 to {volumes - 1}."
        )
    used = np.flatnonzero(~np.isin(np.arange(volumes), exclude))
    if not used.size:
        remedy = Remedy("shorten --exclude", "--exclude")
        raise InputError(f"{image_name}: every volume is excluded", remedy)
    # Only trailing volumes may lack entries: a gap elsewhere would shift the table unseen.
    if used[-1] < bvals == bvecs <= volumes:
        return used
    counts = (
        f"{image_name} has {volumes} volumes, {raw.bvals_name} has {bvals} b-values and "
        f"{raw.bvecs_name} has {bvecs} directions"
    )
    if bvals == bvecs == volumes - 1:
        cause = f"{counts}. The last volume is probably a trace image added by the scanner"
        raise InputError(cause, Remedy(f"if so, pass --exclude {volumes - 1}", "--exclude"))
    raise InputError(f"{counts}. Check that the three come from the same series.")


def _directions_and_lengths(bvecs: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors and their lengths as given. Both are zero where there is no direction."""
    length = np.linalg.norm(bvecs, axis=1)
    directed = length > NO_DIRECTION
    if not directed.any():
        raise InputError(
            f"{name}: all directions are zero, so this is a trace or ADC series, or the "
            "directions were lost in conversion. Use the original diffusion series."
        )
    return unit_directions(bvecs), np.where(directed, length, 0)


def _reference_b(
    bvals: np.ndarray, bvecs: np.ndarray, options: TableOptions, name: str, notes: Notes
) -> float:
    if options.b0_threshold is not None:
        return options.b0_threshold
    found = shells.find_reference_b(bvals, bvecs)
    if found > REFERENCE_B:
        remedy = Remedy(" (--b0-threshold overrides this)", "--b0-threshold")
        text = f"{name}: volumes up to b={found:g} are references"
        notes.repair(text + remedy.text if notes.accepts(remedy) else text, warn=False)
    return found


def _check_nan(
    is_nan: np.ndarray,
    weighted: np.ndarray,
    bvals: np.ndarray,
    used: np.ndarray,
    name: str,
    notes: Notes,
) -> None:
    if (bad := is_nan & weighted).any():
        found = f"{name}: the direction of {name_volumes(used[bad])} is NaN or infinite"
        raise InputError(f"{found}, at b={bvals[bad][0]:g}", *CORRECT_OR_EXCLUDE)
    if is_nan.any():
        text = f"{name}: NaN read as no direction for reference {name_volumes(used[is_nan])}"
        notes.repair(text, warn=False)


def _warn_of_dropped_references(
    keep: np.ndarray,
    bvals: np.ndarray,
    used: np.ndarray,
    reference_b: float,
    name: str,
    notes: Notes,
) -> None:
    """Also of volumes just above the threshold, which the user may think of as references."""
    dropped = ~keep & (bvals <= max(reference_b, shells.HIGHEST_REFERENCE_B))
    if dropped.any() and (bvals[keep] > bvals[dropped].max()).any():
        listed = ",".join(
            "0" if shell["b"] <= reference_b else str(shell["b"])
            for shell in shells.summarise(bvals[dropped], reference_b)
        )
        which = f"{name_volumes(used[dropped])}, with b up to only {bvals[dropped].max():g}"
        remedy = Remedy(f"add {listed} to it if they are references that you want", "--shells")
        notes.about_table("references-dropped", name, f"--shells leaves out {which}", remedy)


def _note_traces(
    numbers: np.ndarray, reference_b: float, has_references: bool, name: str, notes: Notes
) -> None:
    reason = f"b above {reference_b:g} with no direction marks a derived trace image"
    advice = "if they are the references, pass --bvec-norm scale-b to give them b=0"
    remedies = [] if has_references else [Remedy(advice, "--bvec-norm")]
    text = f"left out {name_volumes(numbers)}: {reason}"
    notes.about_table("trace-volumes", name, text, *remedies, repaired=True)


def _check_lengths(
    length: np.ndarray, used: np.ndarray, name: str, bvec_norm: str | None, notes: Notes
) -> None:
    error = np.abs(length - 1)
    if not (error > LENGTH_NOTED).any():
        return
    found = f"directions have lengths from {length.min():.4g} to {length.max():.4g}"
    if bvec_norm is None and (far := error > LENGTH_REFUSED).any():
        raise InputError(
            f"{name}: {found}, far from 1 in {name_volumes(used[far])}",
            Remedy("pass --bvec-norm ignore if the b-values are right", "--bvec-norm"),
            Remedy("--bvec-norm scale-b if the lengths encode them (b x length^2)", "--bvec-norm"),
        )
    text = f"{found}; normalised, b-values unchanged"
    if error.max() > LENGTH_WARNED:
        notes.about_table("direction-lengths", name, text, repaired=True)
    else:
        notes.repair(f"{name}: {text}", warn=False)
