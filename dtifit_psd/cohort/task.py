"""One scan of a study, as a unit of work that carries paths and settings and no arrays."""

import hashlib
import json
import os
from dataclasses import dataclass, fields
from pathlib import Path

from dtifit_psd.cohort.derivatives import BidsOutputs
from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.study_table import Row, complete_row, failed_row
from dtifit_psd.errors import InputError
from dtifit_psd.io.storage import Storage
from dtifit_psd.model.settings import FitSettings, TableOptions
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.record import Record, read_record
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.run import planned_files, run_fit
from dtifit_psd.qc import load_reporter

SAMPLED_BYTES = 1 << 16
# The settings that version 1 of the fingerprint always covers.
FIRST_SETTINGS = {
    *("method", "s0", "solver", "gamma", "sigma", "tol", "max_iter", "min_eigenvalue"),
    *("fsl_rules", "kurtosis", "bmax", "shells", "exclude", "b_units", "bvec_norm", "flip"),
}


@dataclass(frozen=True)
class Study:
    """What every scan of a batch shares. Both folders are absolute."""

    source: Path
    out: Path
    settings: FitSettings
    table: TableOptions
    mask: str  # "found", "auto" or "none"
    maps: tuple[str, ...]
    storage: Storage
    report: bool
    command: tuple[str, ...]


def _identity(path: Path, is_image: bool) -> list[object]:
    """A table by its content. An image, too large to read twice, by its size, time and ends."""
    with open(path, "rb") as file:
        facts = os.fstat(file.fileno())
        content = file.read(SAMPLED_BYTES if is_image else 64 * SAMPLED_BYTES)
        file.seek(max(facts.st_size - SAMPLED_BYTES, 0))
        digest = hashlib.sha256(content + file.read(SAMPLED_BYTES)).hexdigest()
    return [digest, facts.st_size, facts.st_mtime_ns if is_image else None]


def _deciding(settings: FitSettings | TableOptions) -> Record:
    """A later setting counts only when it is set, so that adding one refits no stored study."""
    return {
        field.name: getattr(settings, field.name)
        for field in fields(settings)
        if field.name in FIRST_SETTINGS or getattr(settings, field.name) != field.default
    }


@dataclass(frozen=True)
class Task:
    study: Study
    scan: Found
    jobs: int = 1

    @property
    def problem(self) -> str | None:
        return self.scan.problem or (self.scan.mask_problem if self.study.mask == "found" else None)

    @property
    def inputs(self) -> Inputs:
        study, scan = self.study, self.scan
        names = scan.bvals, scan.bvecs, scan.mask if study.mask == "found" else None
        bvals, bvecs, mask = (study.source / name if name else None for name in names)
        auto = study.mask == "auto"
        return Inputs(
            study.source / scan.dwi, bvals, bvecs, mask=mask, auto_mask=auto, table=study.table
        )

    def outputs(self, entries: Record | None = None) -> BidsOutputs:
        study = self.study
        return BidsOutputs(
            study.out / f"{self.scan.stem}_model-tensor",
            study.maps,
            study.storage,
            force=True,
            wait=True,
            settings=study.settings,
            entries=entries or {},
        )

    def fingerprint(self) -> str | None:
        """Of all that decides the maps' values. None if an input cannot be read."""
        inputs, study = self.inputs, self.study
        try:
            files = [_identity(p, True) for p in (inputs.dwi, inputs.mask) if p]
            files += [_identity(p, False) for p in (inputs.bvals, inputs.bvecs) if p]
        except OSError:
            return None
        choices = _deciding(study.settings), _deciding(study.table), study.storage.tensor_format
        return hashlib.sha256(json.dumps([files, choices, inputs.auto_mask]).encode()).hexdigest()

    def finished_row(self) -> Row | None:
        """The row of an earlier run, if that made every wanted file from the same inputs."""
        outputs = self.outputs()
        record = {} if self.problem else read_record(outputs.record)
        if not record.get("fingerprint") or record["fingerprint"] != self.fingerprint():
            return None
        try:
            files = planned_files(outputs, self.study.report)
            whole = all(path.stat().st_size == record["files"][path.name] for path in files)
            return complete_row(self.scan, record) if whole else None
        except (OSError, KeyError):
            return None


def run_task(task: Task) -> Row:
    """Fit the scan. Whatever goes wrong becomes its row, so that the other scans go on."""
    study = task.study
    try:
        if task.problem:
            raise InputError(task.problem)
        outputs = task.outputs({"command": study.command, "fingerprint": task.fingerprint()})
        reporter = load_reporter(study.report)
        record = run_fit(task.inputs, study.settings, outputs, Notes(), task.jobs, False, reporter)
        return complete_row(task.scan, record)
    except Exception as error:
        return failed_row(task.scan, error)
