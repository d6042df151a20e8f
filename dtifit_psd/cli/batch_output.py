"""Carry out a plan of `dtifit-psd batch`, and tell the user how it goes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from dtifit_psd.cli.messages import printable, say
from dtifit_psd.cohort import summary
from dtifit_psd.cohort.batch import Plan, gather_batch, run_batch
from dtifit_psd.cohort.regions import STUDY_REGIONS
from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.cohort.study_table import INDEX, TABLE
from dtifit_psd.cohort.task import Task
from dtifit_psd.notes import name_count
from dtifit_psd.pipeline.progress import progress_bar
from dtifit_psd.qc.verdict import verdict_line


class _Speaker(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _engine_messages() -> Iterator[None]:
    logger, handler = logging.getLogger("dtifit_psd.cohort"), _Speaker()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _warn(text: str | None) -> None:
    if text:
        say(f"Warning: {text}.")


def _mask_of(task: Task) -> str:
    return (task.scan.mask or "none") if task.study.mask == "found" else task.study.mask


def _planned_line(task: Task) -> str:
    if task.problem:
        return f"fail  {task.problem}"
    scan = task.scan
    runs = "+".join(run.dwi for run in scan.runs)
    tables = f"runs={runs}" if runs else f"bvals={scan.bvals}  bvecs={scan.bvecs}"
    line = f"fit   {scan.dwi}  {tables}  mask={_mask_of(task)}"
    opposite, fault = task.pairing
    if opposite or (task.study.settings.align and not runs):
        line += f"  reversed={opposite or 'none'}"
    if fault:
        line += f"  ({fault})"
    if task.mrtrix_table and not task.study.table.flip:
        line += f"  grad={scan.grad} (if the .bvec is in QSIPrep's frame)"
    return line


def show_plan(plan: Plan) -> int:
    """Returns the number of scans that would fail."""
    lines = [f"skip  {row['scan']}" for row in plan.finished]
    lines += [f"pass  {row['scan']}  ({row['reason']})" for row in plan.passed_over]
    for line in (*lines, *map(_planned_line, plan.tasks)):
        click.echo(printable(line))
    masks = {row["scan"]: row["mask"] for row in plan.finished}
    masks |= {task.scan.dwi: _mask_of(task) for task in plan.tasks if not task.problem}
    _warn(summary.format_warning(plan.study.maps, plan.study.storage.tensor_format))
    _warn(summary.mask_warning(masks))
    return sum(bool(task.problem) for task in plan.tasks)


def _tell_of_scan(row: Row, out: Path, quiet: bool) -> None:
    scan = row["scan"]
    for text in summary.remarks(row):
        say(f"Failed: {scan}: {text}" if row["status"] == "failed" else f"Warning: {scan}: {text}.")
    if "verdict" in row:
        line = f"{scan}: {verdict_line(row, out / row['report'])}"
        if row["verdict"] != "good":
            say(f"Warning: {line}")
        elif not quiet:
            say(line)


def _conclude(plan: Plan, study_rows: list[Row], outcome: str, quiet: bool) -> None:
    masks = {row["scan"]: row["mask"] for row in study_rows if row["status"] == "complete"}
    _warn(summary.mask_warning(masks))
    if quiet:
        return
    say(outcome)
    if plan.passed_over:
        reasons = summary.count_reasons(plan.passed_over)
        say(f"Passed over {len(plan.passed_over)} of the images ({reasons}). --dry-run names them.")
    if note := summary.missing_figures_note(study_rows):
        say(f"{note}.")
    tables = [TABLE, STUDY_REGIONS] if plan.study.regions else [TABLE]
    paths = ", ".join(str(plan.study.out / name) for name in tables)
    say(f"See {paths} and {plan.study.out / INDEX}.")


def run(plan: Plan, jobs: int, scheduler: str | None, quiet: bool) -> int:
    """Returns the number of scans that failed."""
    study, failed = plan.study, []
    _warn(summary.format_warning(study.maps, study.storage.tensor_format))
    _warn(summary.stored_verdict_warning(plan.finished))
    with (
        progress_bar(not quiet, "Fitting", len(plan.tasks) + len(plan.tabulations), "scan") as tick,
        _engine_messages(),
    ):

        def on_row(row: Row) -> None:
            if row["status"] == "failed":
                failed.append(row)
            tick(1)
            _tell_of_scan(row, study.out, quiet)

        study_rows = run_batch(plan, jobs, scheduler, on_row)
    skipped = len(plan.finished)
    outcome = (
        f"Fitted {name_count(len(plan.tasks) - len(failed), 'scan')}, skipped {skipped} that "
        f"{'was' if skipped == 1 else 'were'} complete, and {len(failed)} failed."
    )
    _conclude(plan, study_rows, outcome, quiet)
    return len(failed)


def gather(plan: Plan, quiet: bool) -> int:
    """Returns the number of scans that had failed."""
    rows = gather_batch(plan)
    complete, pending, failed = (
        sum(row["status"] == status for row in rows) for status in ("complete", "pending", "failed")
    )
    _warn(summary.stored_verdict_warning(rows))
    outcome = (
        f"Gathered {name_count(complete, 'complete scan')}; {pending} pending, {failed} failed."
    )
    _conclude(plan, rows, outcome, quiet and not failed)
    return failed
