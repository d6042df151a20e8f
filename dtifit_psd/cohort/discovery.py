"""Find the diffusion scans of a BIDS dataset, with their inherited tables and their masks.

It lists each folder once and opens none of a scan's files, where PyBIDS would index the whole
dataset first. Which images are magnitudes comes from the BIDS schema.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pathspec import GitIgnoreSpec

from dtifit_psd.errors import InputError
from dtifit_psd.io.bids import (
    BidsFile,
    bids_schema,
    inherited,
    list_folder,
    most_specific,
    parse_entities,
)
from dtifit_psd.io.text import read_text

IMAGE_EXTENSIONS = (".nii", ".nii.gz")
GRID_ENTITIES = ("space", "res")  # a mask must agree with its scan on these
OWN_SPACE = {("space", label) for label in ("dwi", "DWI", "native")}  # the same as no `space`
Levels = list[list[BidsFile]]  # the files of each folder, from the dataset's root down
IsIgnored = Callable[[str], bool]


@dataclass(frozen=True)
class Found:
    """A scan, by paths relative to the dataset. `problem` says why it cannot be fitted."""

    dwi: str
    bvals: str | None = None
    bvecs: str | None = None
    mask: str | None = None
    problem: str | None = None
    mask_problem: str | None = None
    grad: str | None = None  # an MRtrix table of the scan's own name
    ignored: bool = False  # listed in .bidsignore
    runs: tuple["Found", ...] = ()  # those that are joined under this name, which is no file's

    @property
    def parts(self) -> tuple["Found", ...]:
        return self.runs or (self,)

    @property
    def stem(self) -> str:
        """The path up to the suffix: sub-01/dwi/sub-01_run-1."""
        return self.dwi.rpartition("_dwi.")[0]

    @property
    def entities(self) -> dict[str, str]:
        return dict(parse_entities(os.path.basename(self.stem)))


def read_bidsignore(root: Path) -> IsIgnored:
    """The file has .gitignore's syntax. As in Git, a line that is no pattern matches nothing."""
    path, ignored = root / ".bidsignore", GitIgnoreSpec([])
    for line in read_text(path).splitlines() if os.path.lexists(path) else []:
        with suppress(ValueError):
            ignored += GitIgnoreSpec.from_lines([line.lstrip("\ufeff")])
    return ignored.match_file


def _table(scan: BidsFile, levels: Levels, extension: str) -> str:
    if path := inherited(scan.entities, levels, extension):
        return path
    raise InputError(f"no {extension} file applies to it, here or in a folder above. Add one.")


def _fitting(
    own: dict[str, str], files: list[BidsFile], free: Iterable[str], what: str
) -> str | None:
    """The file on the scan's grid that has no entity which the scan lacks, but for `free` ones."""
    matches = []
    for file in files:
        entities = {key: label for key, label in file.entities if key not in free}
        same_grid = all(entities.get(key) == own.get(key) for key in GRID_ENTITIES)
        if same_grid and entities.items() <= own.items():
            matches.append(file._replace(entities=frozenset(entities.items())))
    return most_specific(matches, what) if matches else None


def companion_beside(
    scan: Found, files: list[BidsFile], free: Iterable[str], what: str
) -> str | None:
    """As a mask is found. Raises InputError if two match equally well."""
    own = dict(scan.entities.items() - OWN_SPACE)
    return _fitting(own, [f._replace(entities=f.entities - OWN_SPACE) for f in files], free, what)


def _brain_mask(scan: BidsFile, masks: list[BidsFile]) -> str | None:
    kinds = "desc", "label"
    brains = [f for f in masks if all(dict(f.entities).get(k, "brain") == "brain" for k in kinds)]
    return _fitting(dict(scan.entities), brains, kinds, "mask")


def _mask(scan: BidsFile, beside: list[BidsFile]) -> str | None:
    """A mask named as BIDS has it, or else as dHCP does: _desc-preproc_space-dwi_brainmask."""
    masks = [f for f in beside if f.suffix != "dwi" and f.extension in IMAGE_EXTENSIONS]
    if standard := _brain_mask(scan, [file for file in masks if file.suffix == "mask"]):
        return standard
    implied = OWN_SPACE | {entity for entity in scan.entities if entity[0] == "desc"}
    scan, *masks = (file._replace(entities=file.entities - implied) for file in (scan, *masks))
    return _brain_mask(scan, masks)


@cache
def not_magnitude() -> set[tuple[str, str]]:
    return {("part", part) for part in bids_schema().objects.entities.part.enum if part != "mag"}


def _with_companions(scan: BidsFile, levels: Levels) -> Found:
    try:
        tables = _table(scan, levels, ".bval"), _table(scan, levels, ".bvec")
    except InputError as error:
        return Found(scan.path, problem=f"{scan.path}: {error}")
    name = scan.path.removesuffix(scan.extension) + ".b"
    grad = name if any(file.path == name for file in levels[-1]) else None
    try:
        return Found(scan.path, *tables, _mask(scan, levels[-1]), grad=grad)
    except InputError as error:
        return Found(scan.path, *tables, mask_problem=f"{scan.path}: {error}", grad=grad)


def _scans_in(levels: Levels, is_ignored: IsIgnored) -> Iterator[Found]:
    images = [f for f in levels[-1] if f.suffix == "dwi" and f.extension in IMAGE_EXTENSIONS]
    magnitudes = [image for image in images if not image.entities & not_magnitude()]
    wanted = [image for image in magnitudes if not is_ignored(image.path)]
    for scan in magnitudes:
        if scan not in wanted:
            yield Found(scan.path, ignored=True)
        elif sum(image.entities == scan.entities for image in wanted) > 1:
            problem = f"{scan.path}: another image has the same entities. Remove one."
            yield Found(scan.path, problem=problem)
        else:
            yield _with_companions(scan, levels)


def _walk(root: Path, folder: str, above: Levels, is_ignored: IsIgnored) -> Iterator[Found]:
    try:
        files, names = list_folder(root, folder)
    except NotADirectoryError:  # such as sub-01.html
        return
    except OSError as error:
        problem = f"{folder}: cannot be listed: {error.strerror}. Check it."
        yield Found(folder, problem=problem, ignored=is_ignored(folder + "/"))
        return
    if os.path.basename(folder) == "dwi":
        yield from _scans_in([*above, files], is_ignored)
        return
    for name in names:
        if name == "dwi" or (name.startswith("ses-") and len(above) == 1):
            yield from _walk(root, os.path.join(folder, name), [*above, files], is_ignored)


def discover(root: Path, participants: Iterable[str] = ()) -> list[Found]:
    """Every scan of these participants, or of all, in a fixed order."""
    try:
        files, names = list_folder(root, "")
    except OSError as error:
        raise InputError(f"{root}: {error.strerror}. Give the BIDS dataset's folder.") from error
    subjects = [name for name in names if name.startswith("sub-")]
    wanted = {"sub-" + label.removeprefix("sub-") for label in participants}
    if unknown := sorted(wanted - set(subjects)):
        raise InputError(f"{root}: it has no {', '.join(unknown)}. Check --participant-label.")
    is_ignored, chosen = read_bidsignore(root), sorted(wanted) or subjects
    found = [scan for name in chosen for scan in _walk(root, name, [files], is_ignored)]
    if not found:
        whose = " for those participants" if wanted else ""
        raise InputError(
            f"{root}: found no sub-*/[ses-*/]dwi/*_dwi.nii[.gz]{whose}. "
            "Give the folder that holds sub-*."
        )
    return found
