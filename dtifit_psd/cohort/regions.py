"""`batch --regions`: a table for each scan, made from its stored maps, and one for the study."""

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from dtifit_psd.cohort.derivatives import BidsOutputs
from dtifit_psd.cohort.discovery import Found, companion_beside
from dtifit_psd.cohort.stored_rows import Row, read_object
from dtifit_psd.errors import InputError
from dtifit_psd.fitting.status import Status
from dtifit_psd.io.bids import inherited, list_folder, parse_entities
from dtifit_psd.io.companions import open_companion
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.staging import read_whole, write_whole
from dtifit_psd.io.output.tsv import MISSING, cell
from dtifit_psd.io.voxels import read_first_volume
from dtifit_psd.models import MODELS
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.record import Record, describe_findings, unpack_voxels
from dtifit_psd.regions.labels import read_regions
from dtifit_psd.regions.table import as_text, region_table, scalar_maps

STUDY_REGIONS = "regions.tsv"
LABELS_NAME, NAMES_NAME = (
    rf"(?:([^.].*)_)?(dseg)({end})" for end in (r"\.nii|\.nii\.gz", r"\.tsv")
)
OF_A_SEGMENTATION = ("desc", "seg", "atlas", "scale", "label")  # entities that its scan may lack
SCAN_COLUMNS = ("participant_id", "session_id", "scan", "model")
MISSING_IN_STUDY = "NA"  # R takes no other word for a missing number, and pandas takes this too


def find_labels(root: Path, scan: Found) -> tuple[str, str | None]:
    """The scan's _dseg image, and the dseg.tsv that applies to that. Raises InputError if none."""
    folder = os.path.dirname(scan.dwi)
    images = list_folder(root, folder, LABELS_NAME)[0]
    found = (
        companion_beside(run, images, OF_A_SEGMENTATION, "labels") for run in (scan, *scan.runs)
    )
    if not (labels := next(filter(None, found), None)):
        raise InputError("no _dseg image beside it has its space and resolution. Add one.")
    above = [str(each) for each in (*reversed(Path(folder).parents), Path(folder))]
    levels = [list_folder(root, each, NAMES_NAME)[0] for each in above]
    entities = parse_entities(os.path.basename(labels).rpartition("_dseg")[0])
    return labels, inherited(entities, levels, ".tsv")


@dataclass(frozen=True)
class ScanRegions:
    """The table of a scan whose fit is complete. Its sidecar says what it was made from."""

    outputs: BidsOutputs
    record: Record

    @property
    def _sidecar(self) -> Path:
        return self.outputs.regions.with_suffix(".json")

    @cached_property
    def _map_files(self) -> dict[str, Path]:
        """Whichever maps the stored fit has."""
        files = (
            (name, self.outputs.named(self.outputs.map_ending(name) + ending))
            for name in self.outputs.settings.spec.names()
            for ending in (".nii.gz", ".nii")
        )
        return {name: path for name, path in files if path.name in self.record["files"]}

    def stored(self, sources: object = None) -> Record | None:
        """The sidecar, if the table is of this fit, and of these `sources` if they are given."""
        sidecar = read_object(self._sidecar) if self.outputs.regions.exists() else {}
        is_of_fit = sidecar.get("Fit") == [self.record.get("fingerprint"), list(self._map_files)]
        return sidecar if is_of_fit and sources in (None, sidecar.get("Labels")) else None

    def discard(self) -> None:
        for path in (self._sidecar, self.outputs.regions):
            path.unlink(missing_ok=True)

    def write(self, labels: Path, names: Path | None, sources: object) -> None:
        notes, files = Notes(), self._map_files
        if not (scalars := scalar_maps(files)):
            raise InputError("no scalar map was written. Add one to --maps.")
        images = {
            n: open_image(files[n], notes)
            for n in files
            if n in (*scalars, "status", "implausible")
        }
        like = images[scalars[0]]
        regions = read_regions(open_companion(labels, like, 1, "labels", notes), like, names, notes)
        maps = {name: read_first_volume(image) for name, image in images.items()}
        if "status" in maps:
            fitted = np.flatnonzero(Status.FITTED.is_set(maps["status"].astype(np.uint8)))
        else:
            fitted = np.flatnonzero(
                np.any([maps[n] for n in scalars if n != "displacement"], axis=0)
            )
        implausible = maps["implausible"][fitted] if "implausible" in maps else None
        if "implausible_voxels" in self.record:
            implausible = np.isin(fitted, unpack_voxels(self.record["implausible_voxels"]))
        elif self.record["voxels"].get("implausible") == 0:
            implausible = np.zeros(len(fitted))
        table = region_table(regions, fitted, {n: maps[n][fitted] for n in scalars}, implausible)
        write_whole(self.outputs.regions, as_text(table))
        sidecar = {"Fit": [self.record.get("fingerprint"), list(files)], "Labels": sources}
        write_whole(self._sidecar, json.dumps(sidecar | describe_findings(notes)))


def gather_regions(out: Path, rows_by_model: dict[str, list[Row]]) -> None:
    """Write the study's table: a line for each region of each scan, under each model."""
    lines: list[dict[str, str]] = []
    for model in MODELS:
        for row in (row for row in rows_by_model.get(model, []) if row.get("regions")):
            scan = {column: cell((row | {"model": model}).get(column)) for column in SCAN_COLUMNS}
            text = (read_whole(out / row["regions"]) or b"").decode(errors="replace")
            header, *regions = (line.split("\t") for line in text.rstrip("\n").split("\n"))
            lines += (scan | dict(zip(header, cells, strict=False)) for cells in regions)
    columns = list(dict.fromkeys([*SCAN_COLUMNS, *(column for line in lines for column in line)]))

    def cells_of(line: dict[str, str]) -> Iterable[str]:
        found = (line.get(column, MISSING) for column in columns)
        return (MISSING_IN_STUDY if each == MISSING else each for each in found)

    text = "".join("\t".join(line) + "\n" for line in (columns, *map(cells_of, lines)))
    write_whole(out / STUDY_REGIONS, text)
