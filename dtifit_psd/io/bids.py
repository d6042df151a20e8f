"""BIDS file names, and the inheritance principle by which a scan finds its tables."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from dtifit_psd.errors import InputError

FILE_NAME = r"(?:([^.].*)_)?(dwi|mask|brainmask)(\.nii|\.nii\.gz|\.bval|\.bvec|\.b)"
METADATA_NAME = r"(?:([^.].*)_)?(dwi|epi|sbref)(\.json)"
Entities = frozenset[tuple[str, str]]


class BidsFile(NamedTuple):
    path: str
    entities: Entities
    suffix: str
    extension: str


@cache
def bids_schema() -> Any:
    """The standard's own rules, loaded in silence: version 1.0 would log where it found them."""
    import logging

    from bidsschematools.schema import load_schema

    logger = logging.getLogger("bidsschematools")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        return load_schema()
    finally:
        logger.setLevel(level)


@cache
def _entity_pattern() -> re.Pattern[str]:
    return re.compile(f"([a-z0-9]+)-({bids_schema().objects.formats.label.pattern})")


def parse_entities(name: str) -> Entities:
    """A part of the name that is no key-label pair stands for itself, so that it still matches."""
    parts = ((part, _entity_pattern().fullmatch(part)) for part in name.split("_") if part)
    return frozenset((pair[1], pair[2]) if pair else (part, "") for part, pair in parts)


def list_folder(
    root: Path, folder: str, pattern: str = FILE_NAME
) -> tuple[list[BidsFile], list[str]]:
    """The diffusion files and masks in root/folder, by paths from `root`; and all its names."""
    names, files = sorted(os.listdir(root / folder)), []
    for name in names:
        if kind := re.fullmatch(pattern, name, re.S):
            entities = parse_entities(kind[1] or "")
            files.append(BidsFile(os.path.join(folder, name), entities, kind[2], kind[3]))
    return files, names


def most_specific(candidates: Sequence[BidsFile], what: str) -> str:
    """The path of the file whose entities include those of all the others."""
    best = max(candidates, key=lambda file: len(file.entities))
    if rivals := [f for f in candidates if f is not best and not f.entities < best.entities]:
        raise InputError(f"{best.path} and {rivals[0].path} both match as its {what}. Remove one.")
    return best.path


def inherited(scan: Entities, levels: Sequence[Sequence[BidsFile]], extension: str) -> str | None:
    """The nearest file that has no entity which the scan lacks. `levels` run from the root down."""
    for level in reversed(levels):
        tables = [f for f in level if f.extension == extension and f.entities <= scan]
        if tables:
            return most_specific(tables, extension)
    return None


def dataset_folders(image: Path) -> list[Path]:
    """The folders from the dataset's root down to an image in sub-*/[ses-*/]dwi or fmap; else none.

    Links are not followed, as DataLad's lead out of the layout.
    """
    folders = [*Path(os.path.abspath(image)).parents]
    layout = "/".join(folder.name for folder in reversed(folders[:3]))
    if not (found := re.search(r"(?:^|/)(sub-[^/]+/(?:ses-[^/]+/)?(?:dwi|fmap))$", layout)):
        return []
    folders = folders[: found[1].count("/") + 2][::-1]
    return folders if image.is_absolute() else [Path(os.path.relpath(f)) for f in folders]


def find_inherited(image: Path, stem: str, extension: str) -> Path | None:
    """The table that applies to one image, whose name without its extension is `stem`."""
    folders = dataset_folders(image)
    if not folders or not stem.endswith("_dwi"):
        return None
    levels = []
    for folder in folders:
        try:
            levels.append(list_folder(Path(), str(folder))[0])
        except OSError as error:  # a table in it would have overridden those above
            raise InputError(f"{folder}: cannot be listed: {error.strerror}. Check it.") from error
    try:
        found = inherited(parse_entities(stem.removesuffix("_dwi")), levels, extension)
    except InputError as error:
        raise InputError(f"{image}: {error}") from error
    return Path(found) if found else None


@lru_cache(maxsize=16)
def _sidecars_in(folder: str, modified: int) -> list[BidsFile]:
    """Kept while the folder is not `modified`, as a large dataset's root is slow to list."""
    return list_folder(Path(), folder, METADATA_NAME)[0]


def inherited_sidecars(image: Path, stem: str) -> list[Path]:
    """The JSON files that apply to an image in a dataset. Each overrides those before it."""
    name, _, suffix = stem.rpartition("_")
    entities, found = parse_entities(name), []
    for folder in map(os.path.abspath, dataset_folders(image)):
        with suppress(OSError):
            files = _sidecars_in(folder, os.stat(folder).st_mtime_ns)
            applying = (f for f in files if f.suffix == suffix and f.entities <= entities)
            found += [Path(f.path) for f in sorted(applying, key=lambda f: len(f.entities))]
    return found
