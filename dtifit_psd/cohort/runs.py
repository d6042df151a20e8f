"""Which of a session's diffusion images are runs of one scan, for `batch --join`."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.errors import InputError
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.sidecar import read_metadata
from dtifit_psd.notes import Notes

OF_A_RUN = ("run", "dir", "acq")  # the entities in which the runs of one scan may differ


def other_entities(scan: Found) -> frozenset[tuple[str, str]]:
    return frozenset(pair for pair in scan.entities.items() if pair[0] not in OF_A_RUN)


def _multipart_id(root: Path, scan: Found) -> str | None:
    label = read_metadata(root / scan.dwi, Notes()).get("MultipartID")
    return label if isinstance(label, str) and label else None


def group_runs(root: Path, scans: Iterable[Found]) -> list[list[Found]]:
    """Of one folder: by their MultipartID, or else by their other entities and their grid."""
    groups: dict[object, list[Found]] = defaultdict(list)
    grids: list[Grid] = []
    for scan in scans:
        key: object = scan.dwi  # an unreadable image stays alone, for its fit to say why
        if label := _multipart_id(root, scan):  # derivatives of one run inherit its label
            key = label, *map(scan.entities.get, ("space", "res", "desc"))
        else:
            with suppress(InputError):
                grids.append(grid := open_image(root / scan.dwi, Notes()).grid)
                first = next(
                    n for n, g in enumerate(grids) if g is grid or g.voxel_map(grid) is not None
                )
                key = first, other_entities(scan)
        groups[key].append(scan)
    return [sorted(runs, key=lambda run: _in_natural_order(run.dwi)) for runs in groups.values()]


def _in_natural_order(name: str) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", name)]


def _name(runs: list[Found], is_distinct: bool = False) -> str:
    """With the entities that the runs share, or to be distinct, the first one's and a `desc`."""
    folder, stem = os.path.split(runs[0].stem)
    words = stem.split("_")
    if not is_distinct:
        words = [w for w in words if all(w in os.path.basename(r.stem).split("_") for r in runs)]
    elif "desc" in runs[0].entities:
        words = [f"{word}Joined" if word.startswith("desc-") else word for word in words]
    else:
        words.append("desc-joined")
    return os.path.join(folder, "_".join(words)) + runs[0].dwi.removeprefix(runs[0].stem)


def joined(runs: list[Found], name: str | None = None) -> Found:
    problem = next((run.problem for run in runs if run.problem), None)
    return replace(runs[0], dwi=name or _name(runs), problem=problem, runs=tuple(runs))


def join_runs(root: Path, scans: list[Found], others: list[Found]) -> list[Found]:
    """The `scans` of one folder, with their runs joined, under names that none of `others` has."""
    groups = group_runs(root, scans)
    stems = Counter(scan.stem for scan in (*scans, *others))
    stems.update(joined(runs).stem for runs in groups if len(runs) > 1)
    return [
        joined(runs, _name(runs, stems[joined(runs).stem] > 1)) if len(runs) > 1 else runs[0]
        for runs in groups
    ]
