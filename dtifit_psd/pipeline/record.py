"""PREFIX_fit.json: what was run, on what, and how it went. docs/outputs.md describes it."""

import base64
import json
import sys
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from dtifit_psd.gradients import shells
from dtifit_psd.io.output.tensor_formats import FORMATS
from dtifit_psd.kernel import library
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline import statistics
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.request import Inputs, Outputs, Series
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.version import __version__

FORMAT_VERSION = 1
Record = dict[str, Any]


def _paths(named: Inputs | Series) -> Record:
    return {role: str(path) for role, path in vars(named).items() if isinstance(path, Path)}


def describe_findings(notes: Notes) -> Record:
    findings = [f._asdict() | {"remedies": [r.text for r in f.remedies]} for f in notes.findings]
    return {"repairs": notes.repairs, "warnings": notes.warnings, "findings": findings}


def describe_scan(scan: Scan) -> Record:
    """The part of the record that needs no fit: the files, the grid, the table and the notes."""
    grid, table = scan.image.grid, scan.table
    joined = zip(scan.inputs.series, scan.image.series, strict=False)
    series = [_paths(named) | {"volumes": image.volumes} for named, image in joined]
    return {
        "inputs": _paths(scan.inputs) | ({"mask": "auto"} if scan.inputs.auto_mask else {}),
        **({"series": series} if series else {}),
        "shape": [*grid.shape, table.volumes],
        "voxel_size": grid.voxel_size.round(4).tolist(),
        "axes": grid.axes,
        "volumes_used": table.used.tolist(),
        "shells": shells.summarise(table.bvals, table.reference_b),
        "b0_threshold": table.reference_b,
        "condition_number": round(table.condition, 3),
        **describe_findings(scan.notes),
    }


def _outlier_counts(scan: Scan, by_slice: np.ndarray) -> Record:
    counts = np.zeros((scan.table.volumes, by_slice.shape[1]), int)
    counts[scan.table.used] = by_slice
    return {
        "total": int(counts.sum()),
        "by_volume": counts.sum(axis=1).tolist(),
        "by_slice": counts.sum(axis=0).tolist(),
        "by_volume_and_slice": counts.tolist(),
    }


def build_record(scan: Scan, settings: FitSettings, outputs: Outputs, fitted: Fitted) -> Record:
    """The record of a finished fit, but for its files and its quality figures.

    It warns through `scan.notes` of voxels that failed, and raises NothingFitted if all did.
    """
    form = FORMATS[outputs.storage.tensor_format]
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "kernel": library.describe(),
        "command": list(outputs.command or ("dtifit-psd", *sys.argv[1:])),
        "settings": asdict(settings) | asdict(scan.inputs.table),
        "tensor": {
            "format": outputs.storage.tensor_format,
            "order": form.order.split(),
            "frame": form.frame,
            "units": form.units,
        },
        "voxels": statistics.count_voxels(fitted, str(scan.image.path), scan.notes),
        "samples": statistics.count_samples(fitted),
        **statistics.solver_statistics(fitted),
        "median": statistics.medians(fitted),
        **describe_scan(scan),
        **outputs.provenance(),
    }
    for spec in settings.spec.maps:
        if spec.kind == "quartic":
            record[spec.name] = {"order": form.quartic_order.split(), "frame": form.frame}
    if outputs.unavailable_maps:
        record["maps_unavailable"] = list(outputs.unavailable_maps)
    if scan.alignment:
        from dtifit_psd.pipeline.stages.aligning import describe_alignment

        record["alignment"] = describe_alignment(scan.alignment)
    if fitted.denoising:
        record["denoising"] = fitted.denoising
    if "outliers" in fitted.slice_sums:
        record["outliers"] = _outlier_counts(scan, fitted.slice_sums["outliers"])
    return record


def pack_voxels(numbers: np.ndarray) -> str:
    """Voxels' numbers in ascending order, as the steps between them, deflated and in Base64."""
    steps = np.diff(np.sort(numbers), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()


def unpack_voxels(text: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").cumsum()


def as_json(record: Record) -> str:
    """One entry a line, so that long lists do not bury the rest."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_record(path: Path) -> Record:
    """An earlier run's record, or an empty one if there is none that can be read."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}
