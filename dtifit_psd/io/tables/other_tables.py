"""Find the other gradient tables that lie beside a scan, by their names."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dtifit_psd.io.files import IMAGE_SUFFIXES, NIFTI_SUFFIXES, split_image_name

# What a table's name may hold besides its image's. Any other word, such as "run2" or "old",
# marks it as another scan's, or as one that was set aside.
TABLE_WORD = re.compile(
    r"b?vec(tor)?s?|b?val(ue)?s?|b|b?table|bmtxt|b?mat(rix)?|grad(ient)?s?|encoding|scheme|txt|dat"
    r"|fsl|mrtrix3?|dwi?|eddy|ecc?|rot(ated)?(bvecs?)?|corr(ected)?|fixed|new|flip(ped)?|"
)
KINDS = {
    "bvecs": r"b-?vec",
    "bvals": r"b-?val",
    "grad": r"\.b$|b_?table|bmtxt|bmat|grad|encoding|scheme",
}
ROTATED = re.compile(r"(?<![a-z])rot(ated)?(?![a-z])|rot(ated)?bvec")


@dataclass(frozen=True)
class TableFile:
    path: Path
    kind: str  # the option that would take it: "bvecs", "bvals" or "grad"


def is_rotated(path: Path) -> bool:
    """Whether the name is that of directions rotated by motion correction."""
    name = path.name.lower()
    return bool(ROTATED.search(name) and re.search(KINDS["bvecs"], name))


def _is_generic(name: str) -> bool:
    return all(map(TABLE_WORD.fullmatch, re.split(r"[._ -]", name.lower())))


def _follows(stem: str, name: str) -> bool:
    return name.startswith(stem) and name[len(stem) : len(stem) + 1] in (".", "_", "-")


def _belongs(name: str, image: Path, images: dict[str, Path]) -> bool:
    """Whether the table `name` is for `image`, among the folder's `images`, by their stems."""
    stem = split_image_name(image)[0]
    owner = max((s for s in {stem, *images} if _follows(s, name)), key=len, default="")
    base = name.removesuffix(".eddy_rotated_bvecs")
    if base == name:
        return owner in ("", stem) and _is_generic(name[len(owner) :])
    # eddy's own image may since have been renamed, masked or copied.
    if base == stem or _follows(base, stem):
        return True
    if base in images:
        return "eddy" in base and _is_copy(image, images[base])
    return owner == stem or (not owner and not _of_another_scan(base, stem))


def _is_copy(image: Path, other: Path) -> bool:
    import filecmp

    try:
        return filecmp.cmp(image, other, shallow=False)
    except OSError:
        return False


def _of_another_scan(base: str, stem: str) -> bool:
    """Whether two names are numbered differently, as those of two subjects or runs are."""
    numbers, own = (re.findall(r"\d+", name) for name in (base, stem))
    return any(first != second for first, second in zip(numbers, own, strict=False))


def _kind(name: str, stem: str) -> str | None:
    if name.lower().endswith(IMAGE_SUFFIXES):
        return None
    if not (name.startswith(stem) or "rotated" in name or _is_generic(name)):
        return None
    ending = name.removeprefix(stem).lower()
    return next((kind for kind, word in KINDS.items() if re.search(word, ending)), None)


def unused_tables(image: Path, in_use: Sequence[Path]) -> list[TableFile]:
    """The other tables in the image's folder that may be its own, the most telling first."""
    try:
        names = os.listdir(image.parent)
    except OSError:
        return []
    stem, real_paths = split_image_name(image)[0], set(map(os.path.realpath, in_use))
    found = [
        TableFile(path, kind)
        for name in sorted(names)
        if (kind := _kind(name, stem))
        and os.path.isfile(path := image.with_name(name))
        and os.path.realpath(path) not in real_paths
    ]
    if not found:
        return []
    paths = (image.with_name(name) for name in names if name.lower().endswith(IMAGE_SUFFIXES))
    images = {split_image_name(path)[0]: path for path in paths}
    return sorted(
        (file for file in found if _belongs(file.path.name, image, images)),
        key=lambda f: (not is_rotated(f.path), f.path.suffix != ".b", f.kind == "bvals"),
    )


def nifti_twin(image: Path) -> Path | None:
    """The NIfTI image with the same stem as an image of another format. FSL tables go with it."""
    stem, suffix = split_image_name(image)
    twins = (image.with_name(stem + ending) for ending in NIFTI_SUFFIXES)
    return None if suffix.lower() in NIFTI_SUFFIXES else next(filter(os.path.isfile, twins), None)
