"""Fit one scan from its files to its maps. Every command that writes maps comes through here."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dtifit_psd.fitting.design import Design, build_design
from dtifit_psd.fitting.status import Status
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.output.tensor_formats import FORMATS
from dtifit_psd.kernel import library
from dtifit_psd.models.fsl.conventions import conventions_for
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.chunks import Fitted, Job
from dtifit_psd.pipeline.parallel import fit_in_chunks
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.pipeline.record import Record, build_record
from dtifit_psd.pipeline.reporter import Observer, Reporter
from dtifit_psd.pipeline.request import Inputs, Outputs
from dtifit_psd.pipeline.scan import Scan, load_voxels, open_scan
from dtifit_psd.pipeline.writing import planned_files, staged_outputs, write_maps, write_record
from dtifit_psd.plausibility.review import review
from dtifit_psd.uncertainty.availability import require_available, why_unavailable

__all__ = ["Reporter", "fit_scan", "planned_files", "run_fit"]


def fit_scan(
    scan: Scan, job: Job, jobs: int, progress: bool, observer: Observer | None = None
) -> tuple[np.ndarray, Fitted]:
    """The fitted voxels' numbers in the grid, and their maps. The samples are freed on return."""
    with progress_bar(progress, "Reading", len(scan.table.used), "volume") as tick:
        index, voxels = load_voxels(scan, jobs, tick, observer.watch if observer else None)
    with progress_bar(progress, "Fitting", len(voxels), "voxel") as tick:
        fitted = fit_in_chunks(job, voxels, jobs, tick, progress)
        name = str(scan.image.path)
        review(job.design, fitted.summary, len(voxels), name, scan.notes, voxels.gains_differ)
        # A fit of nothing is about to be refused, with the reason.
        if observer and Status.FITTED.is_set(fitted.maps["status"]).any():
            observer.examine(voxels, fitted)
    return index, fitted


def obtainable_outputs(outputs: Outputs, design: Design, notes: Notes) -> Outputs:
    """`outputs` without the optional maps that this fit cannot give. Any other is refused."""
    left_out: dict[str, list[str]] = {}
    for name in outputs.optional_maps:
        if reason := why_unavailable(name, design):
            left_out.setdefault(reason, []).append(name)
            outputs = replace(outputs, maps=tuple(kept for kept in outputs.maps if kept != name))
    require_available(outputs.maps, design)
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
    maps = outputs.maps
    slice_sums: tuple[str, ...] = ("outliers",) if design.settings.method == "robust" else ()
    if reporter:
        maps, slice_sums = maps + reporter.maps, slice_sums + reporter.slice_sums
    if observer:
        maps += observer.maps
    return Job(
        design,
        maps=maps,
        masked=scan.masked,
        orientation=FORMATS[outputs.storage.tensor_format].orientation(scan.image.grid.affine),
        slice_sums=slice_sums,
    )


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
    library.warn_if_missing(notes)
    integer_mask = conventions_for(settings).integer_mask
    scan = open_scan(inputs, notes, integer_mask, head_start, settings.model)
    design = build_design(scan.table, settings, scan.confounds)
    requested, outputs = outputs.maps, obtainable_outputs(outputs, design, notes)
    observer = reporter.observer(scan, design) if reporter and reporter.observer else None
    job = plan_job(scan, design, outputs, reporter, observer)
    report_files = reporter.files(outputs) if reporter else []

    # The last bar outlives the stage, so that it shows until the files are in place.
    with (
        ExitStack() as bars,
        staged_outputs(outputs, scan.files, notes, report_files, jobs) as stage,
    ):
        index, fitted = fit_scan(scan, job, jobs, progress, observer)
        tick = bars.enter_context(progress_bar(progress, "Writing", len(stage.outputs), "file"))
        record = build_record(scan, settings, outputs, fitted)
        if unavailable := [name for name in requested if name not in outputs.maps]:
            record["maps_unavailable"] = unavailable
        write_maps(stage, outputs, fitted.maps, index, scan.image, jobs, tick)
        if reporter:
            contents, record["quality"] = reporter.report(scan, index, fitted, record, observer)
            for path, content in zip(report_files, contents, strict=True):
                stage.path(path).write_bytes(content)
                tick(1)
        write_record(stage, outputs, record, tick)
    return record
