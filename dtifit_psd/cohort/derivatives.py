"""Name and describe the outputs as BIDS derivatives, after the diffusion proposal BEP016."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from dtifit_psd.cohort.metadata import DESCRIPTION
from dtifit_psd.cohort.sidecars import describe_map
from dtifit_psd.cohort.stored_rows import read_object
from dtifit_psd.errors import InputError
from dtifit_psd.io.bids import bids_schema
from dtifit_psd.io.output.staging import read_whole, write_whole
from dtifit_psd.io.sidecar import read_json_object
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.request import Outputs
from dtifit_psd.version import __version__

TOOL = "dtifit-psd"
# What released BIDS does not know, and its validator would refuse.
OUTSIDE_BIDS = (
    "*_fit.json",
    "*.html",
    "study.tsv",
    "*_dwimap.*",
    "*_thumbnail.jpg",
    "*_motion.tsv",
    "*regions.tsv",
    "*_regions.json",
)


@dataclass(frozen=True)
class BidsOutputs(Outputs):
    settings: FitSettings = field(default_factory=FitSettings)
    entries: Record = field(default_factory=dict)  # for the record
    shared_fields: Record = field(default_factory=dict)  # for every sidecar

    def map_ending(self, name: str) -> str:
        label = "diffusivity" if name == "tensor" else name.lower().replace("_", "")
        return f"param-{label}_dwimap"

    def provenance(self) -> Record:
        return self.entries

    def sidecars(self) -> dict[Path, Record]:
        return {
            self.named(self.map_ending(name) + ".json"): self._sidecar(name) for name in self.maps
        }

    def _sidecar(self, name: str) -> Record:
        return describe_map(name, self.settings, self.storage.tensor_format) | self.shared_fields


def refuse_foreign_dataset(out: Path, source: Path) -> None:
    """Raise InputError unless `out` is new, or a dataset of ours."""
    description = out / DESCRIPTION
    notes = Notes()
    # The first reader copes with another run replacing the file, and the second with an editor.
    content = read_object(description) or read_json_object(description, notes)
    if notes.findings and out.resolve() != source.resolve():
        raise InputError(f"{notes.warnings[0]}, or choose another folder for the outputs.")
    ours = TOOL in json.dumps(content.get("GeneratedBy"))
    if out.resolve() == source.resolve() or (description.exists() and not ours):
        raise InputError(
            f"{out}: this is the input, or another tool's dataset. "
            f"Choose a folder of its own, such as {source / 'derivatives' / TOOL}."
        )


def describe_dataset(out: Path) -> None:
    """What is there already stays, as the user may have added authors or a licence."""
    description = {
        "Name": "Positive diffusion tensor fits",
        "BIDSVersion": bids_schema().bids_version,
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": TOOL, "Version": __version__}],
    }
    if not (out / DESCRIPTION).exists():
        write_whole(out / DESCRIPTION, json.dumps(description, indent=2) + "\n")
    listed = os.fsdecode(read_whole(out / ".bidsignore") or b"").splitlines()
    if missing := [pattern for pattern in OUTSIDE_BIDS if pattern not in listed]:
        write_whole(out / ".bidsignore", "\n".join([*listed, *missing]) + "\n")
