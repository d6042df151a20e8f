"""Read a dataset's own JSON files: its description, and the sidecar of a scan."""

import json
from pathlib import Path

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.errors import InputError
from dtifit_psd.io.text import read_text
from dtifit_psd.pipeline.record import Record

DESCRIPTION = "dataset_description.json"


def _read_object(path: Path) -> Record:
    """Empty if it is absent or no JSON object, as no fit depends on these files."""
    try:
        content = json.loads(read_text(path).lstrip("\ufeff"))
    except (InputError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def scan_sidecar(root: Path, scan: Found) -> Record:
    """The scan's own JSON sidecar, without what it inherits; empty if there is none."""
    return _read_object(root / f"{scan.stem}_dwi.json")


def pipeline_names(root: Path) -> list[str]:
    """The pipelines that made the dataset, in lower case. The one that wrote it is first."""
    description = _read_object(root / DESCRIPTION)
    # Before BIDS 1.4 there was one PipelineDescription.
    named = description.get("GeneratedBy") or description.get("PipelineDescription")
    entries = named if isinstance(named, list) else [named]
    names = (entry.get("Name") if isinstance(entry, dict) else entry for entry in entries)
    return [name.strip().lower() for name in names if isinstance(name, str)]
