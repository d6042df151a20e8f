"""Fit a study: skip what is complete, run the rest, and keep the table true throughout."""

import os
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import groupby

from dtifit_psd.cohort import derivatives, engines
from dtifit_psd.cohort.discovery import Found, discover
from dtifit_psd.cohort.qsiprep import read_origin
from dtifit_psd.cohort.reversed_runs import twins
from dtifit_psd.cohort.runs import join_runs
from dtifit_psd.cohort.screening import reason_to_pass_over
from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.cohort.study_table import passed_over_row, pending_row, update_table
from dtifit_psd.cohort.summary import count_reasons
from dtifit_psd.cohort.task import Study, Task
from dtifit_psd.errors import DtifitError, InputError
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.locks import Locked
from dtifit_psd.notes import Notes
from dtifit_psd.regions.names import read_region_names

TABLE_SECONDS = 60  # between updates of the table during a run
SHORT_REVERSED = "a short reversed run"


@dataclass(frozen=True)
class Plan:
    study: Study
    known: list[Found]  # other shards' scans included
    whole_dataset: bool
    finished: list[Row]
    tasks: list[Task]
    passed_over: list[Row] = field(default_factory=list)
    notes: Notes = field(default_factory=Notes)  # about the dataset as a whole
    tabulations: list[Task] = field(default_factory=list)  # finished, but for their regions

    @property
    def sole_run(self) -> bool:
        """Whether it leaves no scan of the dataset to another run."""
        planned = len(self.finished) + len(self.tasks) + len(self.passed_over)
        return self.whole_dataset and planned == len(self.known)


def _folder(scan: Found) -> str:
    return os.path.dirname(scan.dwi)


def _is_short_reversed_run(task: Task) -> bool:
    """It cannot be fitted, and its opposite has at least twice its volumes."""
    root = task.study.source
    if task.scan.runs or not (opposites := twins(root, task.scan, task.beside)):
        return False
    try:
        own, *others = (open_image(root / f.dwi, Notes()).volumes for f in (task.scan, *opposites))
    except InputError:
        return False
    return 2 * own <= max(others) and not task.opens


def _reason_to_pass_over(task: Task) -> str | None:
    reason = None if task.scan.runs else reason_to_pass_over(task.study.source, task.scan)
    return reason or (SHORT_REVERSED if _is_short_reversed_run(task) else None)


def _with_runs_joined(study: Study, beside: tuple[Found, ...]) -> list[Found]:
    """Of one folder. A short reversed run is joined only if it will be corrected."""
    if len(beside) == 1:
        return list(beside)
    joinable = (None, SHORT_REVERSED) if study.settings.align else (None,)
    apart = [
        f for f in beside if _reason_to_pass_over(Task(study, f, beside=beside)) not in joinable
    ]
    runs = [scan for scan in beside if scan not in apart]
    return sorted([*join_runs(study.source, runs, apart), *apart], key=lambda scan: scan.dwi)


def plan_batch(
    study: Study, participants: tuple[str, ...], shard: tuple[int, int], force: bool
) -> Plan:
    """It writes nothing. Shard (i, n) takes every n-th scan, from the i-th."""
    if study.region_names:  # a fault there would be every scan's
        read_region_names(study.region_names)
    known = discover(study.source, participants)
    derivatives.refuse_foreign_dataset(study.out, study.source)
    notes = Notes()
    study = replace(study, origin=read_origin(study.source, notes))
    folders = {name: tuple(scans) for name, scans in groupby(known, _folder)}
    if study.join:
        known = [scan for each in folders.values() for scan in _with_runs_joined(study, each)]
    plan = Plan(study, known, not participants, [], [], notes=notes)
    for scan in known[(shard[0] - 1) % shard[1] :: shard[1]]:
        task = Task(study, scan, beside=folders[_folder(scan)])
        if not (force or scan.ignored) and (row := task.finished_row()):
            plan.finished.append(row)
            if study.regions and "regions" not in row:
                plan.tabulations.append(replace(task, is_fitted=True))
        elif reason := _reason_to_pass_over(task):
            plan.passed_over.append(passed_over_row(scan, reason))
        else:
            plan.tasks.append(task)
    if plan.sole_run and len(plan.passed_over) == len(known):
        raise InputError(
            f"{study.source}: found no scan to fit, as every image is passed over "
            f"({count_reasons(plan.passed_over)}). Check the folder and its .bidsignore."
        )
    return plan


def run_batch(
    plan: Plan, jobs: int, scheduler: str | None, on_row: Callable[[Row], None]
) -> list[Row]:
    """Fit the plan's scans, and return the whole study's rows for this model."""
    unsaved = [*plan.finished, *plan.passed_over, *(pending_row(t.scan) for t in plan.tasks)]
    if not (tasks := [*plan.tasks, *plan.tabulations]):
        return _save(plan, unsaved)
    _save_in_passing(plan, unsaved)
    results = (
        engines.run_on_dask(tasks, scheduler) if scheduler else engines.run_locally(tasks, jobs)
    )
    unsaved, saved_at = [], time.monotonic()
    try:
        with closing(results):
            for row in results:
                unsaved.append(row)
                on_row(row)
                if time.monotonic() - saved_at > TABLE_SECONDS:
                    _save_in_passing(plan, unsaved)
                    unsaved, saved_at = [], time.monotonic()
    finally:
        study_rows = _save(plan, unsaved)
    return study_rows


def gather_batch(plan: Plan) -> list[Row]:
    """Write the table and fit nothing. Scans that the plan would fit keep the rows they have."""
    return _save(plan, [*plan.finished, *plan.passed_over])


def _save_in_passing(plan: Plan, rows: list[Row]) -> None:
    """A hundred shards that queued for a large table would spend their time waiting."""
    with suppress(Locked):
        _save(plan, rows, wait=False)


def _save(plan: Plan, rows: list[Row], wait: bool = True) -> list[Row]:
    out, model = plan.study.out, plan.study.settings.model
    try:
        out.mkdir(parents=True, exist_ok=True)
        derivatives.describe_dataset(out)
        return update_table(
            out,
            rows,
            plan.known,
            plan.whole_dataset,
            with_index=True,
            model=model,
            sole_run=plan.sole_run,
            wait=wait,
            with_regions=plan.study.regions,
        )
    except OSError as error:
        raise DtifitError(
            f"{out}: cannot write there: {error.strerror}. Choose another folder."
        ) from error
