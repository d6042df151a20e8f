"""Read a dataset's own JSON files: its description, and the sidecar of a scan."""

from pathlib import Path

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.io.sidecar import read_json_object
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.record import Record

DESCRIPTION = "dataset_description.json"


def scan_sidecar(root: Path, scan: Found, notes: Notes | None = None) -> Record:
    """The scan's own JSON sidecar, without what it inherits; empty if there is none."""
    return read_json_object(root / f"{scan.stem}_dwi.json", notes or Notes())


def pipeline_names(root: Path, notes: Notes | None = None) -> list[str]:
    """The pipelines that made the dataset, in lower case. The one that wrote it is first."""
    description = read_json_object(root / DESCRIPTION, notes or Notes())
    # Before BIDS 1.4 there was one PipelineDescription.
    named = description.get("GeneratedBy") or description.get("PipelineDescription")
    entries = named if isinstance(named, list) else [named]
    names = (entry.get("Name") if isinstance(entry, dict) else entry for entry in entries)
    return [name.strip().lower() for name in names if isinstance(name, str)]
