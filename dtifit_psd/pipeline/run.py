"""Fit one scan from its files to its maps. Every command that writes maps comes through here."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.status import Status
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.output.staging import Stage
from dtifit_psd.io.output.tensor_formats import FORMATS
from dtifit_psd.io.voxels import Tick
from dtifit_psd.kernel import library
from dtifit_psd.models.design import build_design, load_model
from dtifit_psd.models.map_choice import needs_alignment
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Fitted, Job
from dtifit_psd.pipeline.loading import load_voxels
from dtifit_psd.pipeline.passes import check_noise, fit_in_chunks
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.record import Record, build_record, describe_findings, pack_voxels
from dtifit_psd.pipeline.reporter import Observer, Reporter
from dtifit_psd.pipeline.request import Inputs, Outputs
from dtifit_psd.pipeline.scan import Scan, open_scan
from dtifit_psd.pipeline.stages import apply_stages
from dtifit_psd.pipeline.voxels import Rows, Voxels
from dtifit_psd.pipeline.writing import (
    alignment_files,
    planned_files,
    staged_outputs,
    write_maps,
    write_record,
)
from dtifit_psd.plausibility.review import review
from dtifit_psd.uncertainty.availability import require_available, why_unavailable

if TYPE_CHECKING:
    from dtifit_psd.regions.labels import Regions
    from dtifit_psd.regions.table import Table

__all__ = ["Reporter", "fit_scan", "planned_files", "run_fit"]


def prepare_notes(notes: Notes, settings: FitSettings, maps: Iterable[str] = ()) -> None:
    """Let them offer only the remedies that a fit of these `maps` accepts."""
    notes.accept.append(partial(settings.accepts, maps=tuple(maps)))
    library.warn_if_missing(notes)


def fit_and_check(
    job: Job, voxels: Voxels, name: str, notes: Notes, jobs: int, progress: bool = False
) -> Fitted:
    """Fit the voxels of the scan `name`, and warn of what their samples show."""
    with progress_bar(progress, "Fitting", len(voxels), "voxel") as tick:
        fitted = fit_in_chunks(job, voxels, jobs, tick, progress)
    review(job.design, fitted.summary, len(voxels), name, notes, voxels.gains_differ)
    check_noise(job, voxels, name, notes)
    return fitted


def fit_scan(
    scan: Scan, job: Job, jobs: int, progress: bool, observer: Observer | None = None
) -> tuple[np.ndarray, Fitted]:
    """The fitted voxels' numbers in the grid, and their maps. The samples are freed on return."""
    with progress_bar(progress, "Reading", len(scan.table.used), "volume") as tick:
        index, voxels = load_voxels(scan, jobs, tick, observer.watch if observer else None)
    if job.uses_noise:
        from dtifit_psd.pipeline.noise_check import was_denoised

        voxels = replace(voxels, was_denoised=was_denoised(voxels, scan.table))  # once for all
    fitted = fit_and_check(job, voxels, str(scan.image.path), scan.notes, jobs, progress)
    # A fit of nothing is about to be refused, with the reason.
    if observer and Status.FITTED.is_set(fitted.maps["status"]).any():
        observer.examine(voxels, fitted)
    return index, fitted


def obtainable_outputs(
    outputs: Outputs, design: Design, notes: Notes, may_have_pair: bool = False
) -> Outputs:
    """`outputs` without the optional maps that this fit cannot give. Any other is refused."""
    left_out: dict[str, list[str]] = {}
    for name in outputs.optional_maps:
        if reason := why_unavailable(name, design, may_have_pair):
            left_out.setdefault(reason, []).append(name)
    gone = tuple(name for names in left_out.values() for name in names)
    maps = tuple(name for name in outputs.maps if name not in gone)
    outputs = replace(outputs, maps=maps, unavailable_maps=gone)
    require_available(outputs.maps, design, may_have_pair)
    for reason, names in left_out.items():
        notes.repair(f"{', '.join(names)} left out: {reason}", warn=False)
    return outputs


def plan_job(
    scan: Scan,
    design: Design,
    outputs: Outputs,
    reporter: Reporter | None = None,
    observer: Observer | None = None,
) -> Job:
    """What to compute for each chunk: the maps of `outputs`, and what the report needs."""
    maps = tuple(name for name in outputs.maps if not needs_alignment(name))
    slice_sums: tuple[str, ...] = ("outliers",) if design.settings.method == "robust" else ()
    if reporter:
        maps, slice_sums = maps + reporter.maps, slice_sums + reporter.slice_sums
    if observer:
        maps += observer.maps
    if scan.regions or outputs.lists_implausible:
        maps += ("implausible",)
    return Job(
        design,
        maps=maps,
        masked=scan.masked,
        orientation=FORMATS[outputs.storage.tensor_format].orientation(scan.image.grid.affine),
        slice_sums=slice_sums,
    )


def whole_maps(scan: Scan) -> Rows:
    """The maps that need the alignment, over the whole grid, with NaN for an absent sample."""
    if not (scan.alignment and scan.volumes):
        return {}
    signal, pair = scan.volumes.signal.reshape(len(scan.table.used), -1), scan.alignment.polarities
    field = pair.distortion.field[0] if pair else np.zeros_like(signal[0])
    return {"aligned": signal, "displacement": field.reshape(1, -1)}


def _alignment_tables(scan: Scan) -> list[bytes]:
    """The contents of `alignment_files`."""
    if not scan.alignment:
        return []
    from dtifit_psd.pipeline.stages.aligning import fsl_table, motion_table

    texts = motion_table(scan.alignment, scan.image.grid, scan.table), *fsl_table(scan.table)
    return [text.encode() for text in texts]


def table_files(outputs: Outputs, settings: FitSettings, scan: Scan) -> list[Path]:
    return alignment_files(outputs, settings) + [outputs.regions] * bool(scan.regions)


def tabulate_regions(
    regions: "Regions", names: Iterable[str], index: np.ndarray, maps: Rows
) -> "Table":
    """Of the scalar ones among the maps `names`, whose rows run over the voxels `index`."""
    from dtifit_psd.regions.table import region_table, scalar_maps

    fitted = np.flatnonzero(Status.FITTED.is_set(maps["status"][0]))
    values = {
        name: maps[name][0, index[fitted] if needs_alignment(name) else fitted]
        for name in scalar_maps(names)
    }
    return region_table(regions, index[fitted], values, maps["implausible"][0, fitted])


def write_fit(
    stage: Stage,
    scan: Scan,
    settings: FitSettings,
    outputs: Outputs,
    index: np.ndarray,
    fitted: Fitted,
    jobs: int,
    tick: Tick = lambda count: None,
    report: Callable[[Record], dict[Path, bytes]] = lambda record: {},
) -> Record:
    """Write the maps, any files that `report` gives, and last the record, which is returned."""
    if "displacement" in outputs.maps and not (scan.alignment and scan.alignment.polarities):
        text = "the map displacement is zero, as no reversed pair was found"
        scan.notes.about_run("no-pair", scan.image.path, text)
    record = build_record(scan, settings, outputs, fitted)
    maps = fitted.maps | whole_maps(scan)
    if outputs.lists_implausible:
        record["implausible_voxels"] = pack_voxels(index[maps["implausible"][0] > 0])
    write_maps(stage, outputs, maps, index, scan.image, jobs, tick)
    tables = dict(zip(alignment_files(outputs, settings), _alignment_tables(scan), strict=False))
    if scan.regions:
        from dtifit_psd.regions.table import as_text

        table = tabulate_regions(scan.regions, outputs.maps, index, maps)
        tables[outputs.regions] = as_text(table).encode(errors="replace")
    for path, content in (tables | report(record)).items():
        stage.path(path).write_bytes(content)
        tick(1)
    record |= describe_findings(scan.notes)
    write_record(stage, outputs, record, tick)
    return record


def run_fit(
    inputs: Inputs,
    settings: FitSettings,
    outputs: Outputs,
    notes: Notes,
    jobs: int = 1,
    progress: bool = False,
    reporter: Reporter | None = None,
    head_start: HeadStart | None = None,
) -> Record:
    """Fit the scan in `inputs`, write `outputs`, and return the record that was written.

    Warnings go to `notes`. Bad input raises `InputError`, and outputs that cannot be written raise
    `DtifitError`; either way, earlier results stay as they were.
    """
    prepare_notes(notes, settings, set(outputs.maps) - set(outputs.optional_maps))
    integer_mask = load_model(settings).conventions.integer_mask
    scan = open_scan(inputs, notes, integer_mask, head_start, settings)
    design = build_design(scan.table, settings, scan.confounds)
    outputs = obtainable_outputs(outputs, design, notes, scan.may_have_pair)
    tables = table_files(outputs, settings, scan)
    report_files = reporter.files(outputs) if reporter else []

    def report(record: Record) -> dict[Path, bytes]:
        if not reporter:
            return {}
        contents, record["quality"] = reporter.report(scan, index, fitted, record, observer)
        return dict(zip(report_files, contents, strict=True))

    # The last bar outlives the stage, so that it shows until the files are in place.
    with (
        ExitStack() as bars,
        staged_outputs(outputs, scan.files, notes, [*tables, *report_files], jobs) as stage,
    ):
        with_fa = bool(reporter and reporter.has_page)
        uses_noise = bool(reporter) or plan_job(scan, design, outputs).uses_noise
        scan = apply_stages(scan, settings, jobs, progress, with_fa, uses_noise)
        design = build_design(scan.table, settings, scan.confounds)
        observer = reporter.observer(scan, design) if reporter and reporter.observer else None
        job = plan_job(scan, design, outputs, reporter, observer)
        index, fitted = fit_scan(scan, job, jobs, progress, observer)
        tick = bars.enter_context(progress_bar(progress, "Writing", len(stage.outputs), "file"))
        return write_fit(stage, scan, settings, outputs, index, fitted, jobs, tick, report)
