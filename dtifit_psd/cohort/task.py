"""One scan of a study, as a unit of work that carries paths and settings and no arrays."""

import gc
import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path

from dtifit_psd.cohort import qsiprep
from dtifit_psd.cohort.derivatives import BidsOutputs
from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.regions import ScanRegions, find_labels
from dtifit_psd.cohort.reversed_runs import reversed_runs
from dtifit_psd.cohort.runs import group_runs, joined
from dtifit_psd.cohort.screening import reason_to_pass_over
from dtifit_psd.cohort.sidecars import grid_fields
from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.cohort.study_table import complete_row, failed_row
from dtifit_psd.errors import DtifitError, InputError, is_out_of_memory, out_of_memory
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.io.phase_encoding import PhaseEncoding
from dtifit_psd.io.sidecar import read_metadata
from dtifit_psd.models.settings import FIRST_SETTINGS, FitSettings
from dtifit_psd.notes import Accepts, Finding, Notes, Remedy
from dtifit_psd.pipeline.pairs.reversed_run import check_reversed
from dtifit_psd.pipeline.record import Record, describe_findings, read_record
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.run import run_fit
from dtifit_psd.pipeline.scan import open_scan
from dtifit_psd.pipeline.writing import alignment_files, planned_files
from dtifit_psd.qc import study_reporter

SAMPLED_BYTES = 1 << 16
# Every map of version 0.1.0, whose records name no model.
FIRST_MAPS = {
    *("tensor", "FA", "MD", "MO", "S0", "L1", "L2", "L3", "V1", "V2", "V3", "AD", "RD", "status"),
    *("iterations", "colorFA", "sse", "gap", "CL", "CP", "CS", "predicted", "mask", "outliers"),
}

# Those added since version 0.2.1, whose records list no findings.
LATER_MAPS = {"MK_sd", "AK_sd", "RK_sd"}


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
    origin: qsiprep.Origin = qsiprep.Origin.UNSTATED  # `plan_batch` reads it from the dataset
    optional_maps: tuple[str, ...] = ()  # those of `maps` that came only with "all"
    accepts: Accepts = bool  # which remedies to offer; by default all
    join: bool = False
    regions: bool = False
    region_names: Path | None = None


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
    values = {field.name: getattr(settings, field.name) for field in fields(settings)}
    later = (f.name for f in fields(settings) if values[f.name] != f.default)
    return {name: values[name] for name in (*(n for n in values if n in FIRST_SETTINGS), *later)}


def _maps_owed(study: Study, record: Record) -> tuple[str, ...]:
    """The maps that a stored fit must have: "all" is what that scan and that version could give."""
    excused = set(record.get("maps_unavailable", []))
    if "model" not in record["settings"]:
        excused |= set(study.maps) - FIRST_MAPS
    if "findings" not in record:
        excused |= LATER_MAPS
    excused &= set(study.optional_maps)
    return tuple(name for name in study.maps if name not in excused)


@dataclass(frozen=True)
class Task:
    study: Study
    scan: Found
    jobs: int = 1
    beside: tuple[Found, ...] = ()  # the diffusion images of its folder
    is_fitted: bool = False  # so that only its table of regions is left to make

    @property
    def problem(self) -> str | None:
        return self.scan.problem or (self.scan.mask_problem if self.study.mask == "found" else None)

    @property
    def mrtrix_table(self) -> Path | None:
        """The .b that will stand in for the scan's .bvec, should that be in QSIPrep's frame."""
        study, scan = self.study, self.scan
        if scan.grad and not scan.runs and qsiprep.may_be_qsiprep(scan, study.origin):
            return study.source / scan.grad
        return None

    @property
    def _found_inputs(self) -> Inputs:
        study, scan = self.study, self.scan
        names = scan.bvals, scan.bvecs, scan.mask if study.mask == "found" else None
        bvals, bvecs, mask = (study.source / name if name else None for name in names)
        auto = study.mask == "auto"
        return Inputs(
            study.source / scan.dwi, bvals, bvecs, mask=mask, auto_mask=auto, table=study.table
        )

    @cached_property
    def framed(self) -> qsiprep.Framed:
        if self.scan.runs:
            first, *more = (Task(self.study, run).framed for run in self.scan.runs)
            series = tuple(each.inputs.series[0] for each in more)
            return replace(first, inputs=replace(first.inputs, more_series=series))
        if self.scan.bvecs and qsiprep.may_be_qsiprep(self.scan, self.study.origin):
            return qsiprep.choose_frame(self._found_inputs, self.mrtrix_table, self.study.origin)
        return qsiprep.Framed(self._found_inputs)

    @cached_property
    def pairing(self) -> tuple[str | None, str | None]:
        """With --align, its reversed run; or else why one that it has cannot serve."""
        root, first, fault = self.study.source, self.scan.parts[0], None
        if not self.study.settings.align or self.problem:
            return None, None
        for name in reversed_runs(root, first, self.beside):
            if any(name == run.dwi for run in self.scan.runs):
                return None, None
            try:
                opposite, own = (open_image(root / each, Notes()) for each in (name, first.dwi))
                check_reversed(opposite, own, Notes())
                return name, None
            except InputError as error:
                fault = fault or str(error)
        return None, fault

    def _with_pair(self, inputs: Inputs) -> Inputs:
        name = self.pairing[0]
        return replace(inputs, reversed=self.study.source / name) if name else inputs

    @property
    def inputs(self) -> Inputs:
        return self._with_pair(self.framed.inputs)

    @property
    def opens(self) -> bool:
        """Whether its headers and tables allow the fit."""
        try:
            return not self.problem and bool(
                open_scan(self.framed.inputs, Notes(), model=self.study.settings)
            )
        except InputError:
            return False

    def outputs(self, entries: Record | None = None) -> BidsOutputs:
        study = self.study
        return BidsOutputs(
            study.out / f"{self.scan.stem}_model-{study.settings.spec.bids_label}",
            study.maps,
            study.storage,
            force=True,
            wait=True,
            optional_maps=study.optional_maps,
            settings=study.settings,
            entries=entries or {},
        )

    def fingerprint(self) -> str | None:
        """Of all that decides the maps' values. None if an input cannot be read."""
        return self._fingerprint(self.inputs)

    def _fingerprint(self, inputs: Inputs) -> str | None:
        study, found = self.study, self._found_inputs
        try:
            files = [_identity(p, True) for p in (inputs.dwi, inputs.mask) if p]
            files += [_identity(p, False) for p in (found.bvals, found.bvecs, inputs.grad) if p]
            for series in inputs.more_series:
                files += [_identity(p, p is series.dwi) for p in vars(series).values() if p]
            if study.settings.align:
                images = [*(series.dwi for series in inputs.series), inputs.reversed]
                files += [_identity(inputs.reversed, True)] if inputs.reversed else []
                files += [[*PhaseEncoding.of(read_metadata(p, Notes()))] for p in images if p]
        except OSError:
            return None
        choices = _deciding(study.settings), _deciding(inputs.table), study.storage.tensor_format
        return hashlib.sha256(json.dumps([files, choices, inputs.auto_mask]).encode()).hexdigest()

    def _has_inputs_of(self, record: Record) -> bool:
        if not (stored := record.get("fingerprint")):
            return False
        # If the .b was chosen from these same files before, they need not be compared again.
        if grad := self.mrtrix_table:
            chosen_before = qsiprep.with_mrtrix_table(self._found_inputs, grad)
            if stored == self._fingerprint(self._with_pair(chosen_before)):
                return True
        return stored == self.fingerprint()

    def failed(self, error: BaseException) -> Row:
        if is_out_of_memory(error):
            error = out_of_memory(Remedy("lower --jobs", "--jobs"))
        if isinstance(error, DtifitError):
            error = error.offering(self.study.accepts)
        return failed_row(self.scan, error)

    @cached_property
    def _labels(self) -> tuple[Path, Path | None, object]:
        """Its image of labels, their names, and what tells if either changes."""
        root = self.study.source
        labels, names = find_labels(root, self.scan)
        names_path = self.study.region_names or (root / names if names else None)
        identities = _identity(root / labels, True), names_path and _identity(names_path, False)
        return root / labels, names_path, [labels, *identities]

    def tabulate_regions(self, record: Record) -> list[Finding]:
        """Bad labels cost only the table, and give the finding that is returned."""
        regions = ScanRegions(self.outputs(), record)
        try:
            regions.write(*self._labels)
        except (InputError, OSError) as error:
            regions.discard()
            text = f"it has no table of regions: {str(error).rstrip('.')}"
            return [Finding("run", "no-regions", "", text)]
        return []

    def row(self, record: Record, further: Sequence[Finding] = ()) -> Row:
        """Of its complete fit, with the table of regions if that is up to date."""
        row, regions = complete_row(self.scan, record), ScanRegions(self.outputs(), record)
        more = describe_findings(Notes(warnings=[f.message for f in further], findings=[*further]))
        with suppress(InputError, OSError):
            if stored := regions.stored(self._labels[2] if self.study.regions else None):
                row["regions"] = str(self.outputs().regions.relative_to(self.study.out))
                more = stored
        if more["warnings"]:
            row["warnings"] = row["warnings"] + more["warnings"]
            row |= {"findings": row["findings"] + more["findings"]} if "findings" in row else {}
        return row

    def finished_row(self) -> Row | None:
        """The row of an earlier run, if that made every wanted file from the same inputs."""
        outputs = self.outputs()
        record = {} if self.problem else read_record(outputs.record)
        if not self._has_inputs_of(record):
            return None
        try:
            outputs = replace(outputs, maps=_maps_owed(self.study, record))
            files = planned_files(outputs, self.study.report)
            files += alignment_files(outputs, self.study.settings)
            whole = all(path.stat().st_size == record["files"][path.name] for path in files)
            return self.row(record) if whole else None
        except (OSError, KeyError):
            return None


def _fit(task: Task, notes: Notes) -> Record:
    if task.problem:
        raise InputError(task.problem)
    study, inputs = task.study, task.inputs
    if task.framed.repair:
        notes.repair(task.framed.repair, warn=False)
    if task.framed.warning:
        notes.add(task.framed.warning)
    if fault := task.pairing[1]:
        text = f"its distortion was not corrected, because of {fault.rstrip('.')}"
        notes.about_scan("false-pair", inputs.dwi, text)
    masked = bool(inputs.mask or inputs.auto_mask)
    outputs = replace(
        task.outputs({"command": study.command, "fingerprint": task.fingerprint()}),
        lists_implausible=True,  # for a table of regions, which may be asked for later
        shared_fields=grid_fields(study.source, task.scan.parts[0], masked, notes),
    )
    reporter = study_reporter(study.report)
    return run_fit(inputs, study.settings, outputs, notes, task.jobs, False, reporter)


def _cure_by_joining(task: Task) -> str:
    """A sentence, if the scan's own table is too little and that of all its runs is enough."""
    study, scan = task.study, task.scan
    if study.join or len(task.beside) < 2 or task.opens:
        return ""
    wanted = (each for each in task.beside if not reason_to_pass_over(study.source, each))
    for runs in group_runs(study.source, wanted):
        if scan in runs and len(runs) > 1 and Task(study, joined(runs)).opens:
            others = ", ".join(os.path.basename(run.dwi) for run in runs if run != scan)
            return f" Together with {others} it can be fitted: pass --join."
    return ""


def run_task(task: Task) -> Row:
    """Fit the scan. Whatever goes wrong becomes its row, so that the other scans go on."""
    notes = Notes(accept=[task.study.accepts])
    try:
        record = read_record(task.outputs().record) if task.is_fitted else _fit(task, notes)
        return task.row(record, task.tabulate_regions(record) if task.study.regions else ())
    except Exception as error:
        row = task.failed(error)
        # The sidecar might have shown that the image is no scan to fit.
        unread = (f" {f.message}." for f in notes.findings if f.code == "unreadable-json")
        return row | {"error": row["error"] + "".join(unread) + _cure_by_joining(task)}
    finally:
        # The command collects rarely, and arrays caught in cycles would pile up over a study.
        gc.collect(generation=1)
