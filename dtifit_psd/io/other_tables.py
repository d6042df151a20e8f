"""Find the other gradient tables that lie beside a scan, by their names."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from dtifit_psd.io.files import IMAGE_SUFFIXES, NIFTI_SUFFIXES, split_image_name

# What a table's name may hold besides its image's. Any other word, such as "run2" or "old",
# marks it as another scan's, or as one that was set aside.
TABLE_WORDS = re.compile(
    r"(b-?vec(tor)?s?|b-?val(ue)?s?|b|table|btable|bmtxt|bmat(rix)?|grad(ient)?s?|encoding|scheme"
    r"|txt|dat|fsl|mrtrix3?|dw|dwi|eddy|ecc?|rot(ated)?|corr(ected)?|fixed|new|flip(ped)?|[._ -])*"
)
KINDS = {
    "bvecs": r"b-?vec",
    "bvals": r"b-?val",
    "grad": r"\.b$|b_?table|bmtxt|bmat|grad|encoding|scheme",
}
ROTATED = re.compile(r"(?<![a-z])rot(ated)?(?![a-z])|rotatedbvec|bvecs?rot")


@dataclass(frozen=True)
class TableFile:
    path: Path
    kind: str  # the option that would take it: "bvecs", "bvals" or "grad"


def is_rotated(path: Path) -> bool:
    """Whether the name is that of directions rotated by motion correction."""
    name = path.name.lower()
    return bool(ROTATED.search(name) and re.search(KINDS["bvecs"], name))


def _follows(stem: str, name: str) -> bool:
    return name.startswith(stem) and name[len(stem) : len(stem) + 1] in (".", "_", "-")


def _belongs(name: str, stem: str, stems: set[str]) -> bool:
    """Whether the table `name` is for the image `stem`, among the images `stems`."""
    owner = max((s for s in stems if _follows(s, name)), key=len, default="")
    if base := re.fullmatch(r"(.*)\.eddy_rotated_bvecs", name):
        # eddy's own image may since have been renamed, masked or cropped.
        if base[1] in stems:
            return stem == base[1] or _follows(base[1], stem)
        return owner == stem or (not owner and not _of_another_scan(base[1], stem))
    return owner in ("", stem) and bool(TABLE_WORDS.fullmatch(name[len(owner) :].lower()))


def _of_another_scan(base: str, stem: str) -> bool:
    """Whether two names are numbered differently, as those of two subjects or runs are."""
    numbers, own = (re.findall(r"\d+", name) for name in (base, stem))
    return any(first != second for first, second in zip(numbers, own, strict=False))


def tables_beside(image: Path) -> list[TableFile]:
    """Every table in the image's folder that may be its own, the most telling ones first."""
    try:
        names = os.listdir(image.parent)
    except OSError:
        return []
    stem = split_image_name(image)[0]
    images = {name for name in names if name.lower().endswith(IMAGE_SUFFIXES)}
    stems, found = None, []
    for name in sorted(set(names) - images):
        if not (name.startswith(stem) or "rotated" in name or TABLE_WORDS.fullmatch(name.lower())):
            continue
        ending = name.removeprefix(stem).lower()
        if kind := next((kind for kind in KINDS if re.search(KINDS[kind], ending)), None):
            stems = stems or {stem, *(split_image_name(Path(name))[0] for name in images)}
            if _belongs(name, stem, stems) and os.path.isfile(path := image.with_name(name)):
                found.append(TableFile(path, kind))
    return sorted(
        found, key=lambda f: (not is_rotated(f.path), f.path.suffix != ".b", f.kind == "bvals")
    )


def nifti_twin(image: Path) -> Path | None:
    """The NIfTI image with the same stem as an image of another format. FSL tables go with it."""
    stem, suffix = split_image_name(image)
    twins = (image.with_name(stem + ending) for ending in NIFTI_SUFFIXES)
    return None if suffix.lower() in NIFTI_SUFFIXES else next(filter(os.path.isfile, twins), None)
