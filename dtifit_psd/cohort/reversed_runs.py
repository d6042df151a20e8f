"""Find the image that has a scan's opposite phase encoding, by the rules of BIDS."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dtifit_psd.cohort.discovery import Found, not_magnitude, read_bidsignore
from dtifit_psd.cohort.runs import other_entities
from dtifit_psd.io.bids import list_folder
from dtifit_psd.io.phase_encoding import PhaseEncoding
from dtifit_psd.io.sidecar import read_metadata
from dtifit_psd.notes import Notes

ECHO_PLANAR_NAME = r"(?:([^.].*)_)?(dwi|epi|sbref)(\.nii|\.nii\.gz)"
WAYS = ("AP", "PA", "LR", "RL", "SI", "IS")


class Run(NamedTuple):
    path: str  # from the dataset's root
    entities: dict[str, str]
    metadata: dict[str, Any]

    @classmethod
    def of(cls, root: Path, scan: Found) -> "Run":
        return cls(scan.dwi, scan.entities, read_metadata(root / scan.dwi, Notes()))

    def listed(self, key: str) -> set[str]:
        """A field that holds one string, or several."""
        value = self.metadata.get(key)
        return {v for v in (value if isinstance(value, list) else [value]) if isinstance(v, str)}

    def is_opposite(self, other: "Run") -> bool | None:
        """By the sidecars, or else by the names. None if neither tells."""
        if relation := PhaseEncoding.of(self.metadata).relation(PhaseEncoding.of(other.metadata)):
            return relation == "reversed"
        own, its = self.entities.get("dir"), other.entities.get("dir")
        if own and its:
            return own.upper()[::-1] == its.upper() if own.upper() in WAYS else own != its
        own, its = (run.entities.get("acq", "") for run in (self, other))
        return any(way in own and own.replace(way, way[::-1]) == its for way in WAYS) or None


def _images_of_participant(root: Path, subject: str) -> Iterator[Run]:
    is_ignored = read_bidsignore(root)
    sessions = [name for name in list_folder(root, subject)[1] if name.startswith("ses-")]
    for folder in (
        os.path.join(subject, s, kind) for s in ("", *sessions) for kind in ("dwi", "fmap")
    ):
        with suppress(OSError):
            for file in list_folder(root, folder, ECHO_PLANAR_NAME)[0]:
                if not (file.entities & not_magnitude() or is_ignored(file.path)):
                    metadata = read_metadata(root / file.path, Notes())
                    yield Run(file.path, dict(file.entities), metadata)


def _is_meant_for(other: Run, scan: Run) -> bool:
    """A path in IntendedFor is a BIDS URI, or is from the participant's folder."""
    if sources := scan.listed("B0FieldSource"):
        return bool(sources & other.listed("B0FieldIdentifier"))
    names = {f"bids::{scan.path}", scan.path.partition("/")[2]}
    intended = {name.removesuffix(".gz") for name in other.listed("IntendedFor")}
    return any(name.removesuffix(".gz") in intended for name in names)


def twins(root: Path, scan: Found, beside: Sequence[Found]) -> list[Found]:
    """The diffusion images `beside` it that are its opposites, the most alike in name first."""
    alike = [f for f in beside if f.dwi != scan.dwi and other_entities(f) == other_entities(scan)]
    own = Run.of(root, scan) if alike else None
    found = [f for f in alike if not f.ignored and own and own.is_opposite(Run.of(root, f))]
    return sorted(found, key=lambda f: len(f.entities.items() ^ scan.entities.items()))


def reversed_runs(root: Path, scan: Found, beside: Sequence[Found]) -> list[str]:
    """The candidates, best first: those that the sidecars assign to it, and then its twins."""
    own, meant = Run.of(root, scan), []
    with suppress(OSError):
        images = _images_of_participant(root, scan.dwi.partition("/")[0])
        meant = [run for run in images if run.path != own.path and _is_meant_for(run, own)]
    ranked = [run.path for sign in (True, None) for run in meant if own.is_opposite(run) is sign]
    return list(dict.fromkeys([*ranked, *(twin.dwi for twin in twins(root, scan, beside))]))
