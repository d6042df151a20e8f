"""`dtifit-psd batch`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.messages import printable, say
from dtifit_psd.model.map_choice import choose_maps

if TYPE_CHECKING:
    from dtifit_psd.cohort.batch import Plan

BIDS_MAPS = ("tensor", "S0", "FA", "MD", "AD", "RD", "status")
LABELS = ("--participant-label", "--participant_label")


class BatchCommand(click.Command):
    """BIDS apps take `--participant-label 01 02`, which click has no way to declare."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["command"] = ("dtifit-psd", "batch", *args)
        folders_given = not any(word.startswith("-") for word in args[:2])
        joined: list[str] = []
        for word in args:
            is_label = re.fullmatch(r"(sub-)?[0-9a-zA-Z+]+", word)
            if joined[-2:-1] and joined[-2] in LABELS and is_label and folders_given:
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _shard(ctx: click.Context, param: click.Parameter, text: str) -> tuple[int, int]:
    parts = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not parts or int(parts[1]) > int(parts[2]):
        raise click.BadParameter("give I/N, with I from 1 to N (or from 0 to N-1).")
    return int(parts[1]), int(parts[2])


def _show(plan: "Plan") -> None:
    for row in plan.finished:
        click.echo(printable(f"skip  {row['scan']}"))
    for task in plan.tasks:
        scan, mask = task.scan, task.scan.mask if plan.study.mask == "found" else plan.study.mask
        line = f"fit   {scan.dwi}  bvals={scan.bvals}  bvecs={scan.bvecs}  mask={mask or 'none'}"
        click.echo(printable(f"fail  {task.problem}" if task.problem else line))


def _run(plan: "Plan", jobs: int, scheduler: str | None, quiet: bool) -> int:
    """Returns the number of scans that failed."""
    from dtifit_psd.cohort.batch import run_batch
    from dtifit_psd.cohort.study_table import INDEX, TABLE
    from dtifit_psd.pipeline.progress import progress_bar

    failed = []
    with progress_bar(not quiet, "Fitting", len(plan.tasks), "scan") as tick:

        def on_row(row: dict[str, Any]) -> None:
            if row["status"] == "failed":
                failed.append(row["scan"])
                say(f"Failed: {row['scan']}: {row['error'].removeprefix(row['scan'] + ': ')}")
            for text in row.get("warnings", []):
                say(f"Warning: {row['scan']}: {text}.")
            tick(1)

        run_batch(plan, jobs, scheduler, on_row)
    if not quiet:
        say(
            f"Fitted {len(plan.tasks) - len(failed)} scans, skipped {len(plan.finished)} that were "
            f"complete, and {len(failed)} failed."
        )
        say(f"See {plan.study.out / (INDEX if plan.study.report else TABLE)}.")
    return len(failed)


@click.command(cls=BatchCommand, short_help="Fit every scan of a BIDS dataset.")
@click.argument("bids_dir", type=shared.FILE)
@click.argument("out_dir", type=shared.FILE)
@shared.list_option(LABELS, click.STRING, "01,02", "Fit only these participants.")
@click.option("--dry-run", is_flag=True, help="List what would be done, and write nothing.")
@click.option(
    "--shard",
    default="1/1",
    callback=_shard,
    metavar="I/N",
    help="Fit the I-th of N shares, for job arrays. I runs from 1 to N, or from 0 to N-1.",
)
@click.option(
    "--scheduler",
    "--scheduler-file",
    metavar="ADDRESS|FILE",
    help="Run on the Dask cluster with this scheduler address or scheduler file.",
)
@click.option(
    "-m",
    "--mask",
    type=shared.Named(("found", "auto", "none")),
    default="found",
    show_default=True,
    help="Each scan's brain mask where the dataset has one; an automatic mask; or none.",
)
@shared.fit_options
@shared.table_options
@shared.output_options(BIDS_MAPS)
@shared.jobs_option
@click.option("-f", "--force", is_flag=True, help="Fit again the scans that are complete.")
@shared.quiet_option
@click.pass_context
def batch(ctx: click.Context, bids_dir: Path, out_dir: Path, **options: Any) -> None:
    """Fit every diffusion scan in BIDS_DIR, and write BIDS derivatives and study.tsv to OUT_DIR.

    A bad scan never stops the rest, but makes the exit status 1. A rerun skips the scans that are
    complete, with the same inputs and settings.

    \b
    Examples:
      dtifit-psd batch derivatives/qsiprep derivatives/dtifit-psd --report
      dtifit-psd batch bids out --mask auto --participant-label 01 02 --dry-run
      dtifit-psd batch bids out --shard $SLURM_ARRAY_TASK_ID/100
    """
    from dtifit_psd.cohort.batch import plan_batch
    from dtifit_psd.cohort.task import Study

    study = Study(
        bids_dir.absolute(),
        out_dir.absolute(),
        shared.fit_settings(options),
        shared.table_choices(options),
        options["mask"],
        choose_maps(options["maps"], shared.fit_settings(options), BIDS_MAPS).maps,
        shared.storage(options),
        options["report"],
        ctx.meta["command"],
    )
    plan = plan_batch(study, options["participant_label"], options["shard"], options["force"])
    if options["dry_run"]:
        _show(plan)
        ctx.exit(int(any(task.problem for task in plan.tasks)))
    ctx.exit(int(_run(plan, shared.jobs(options), options["scheduler"], options["quiet"]) > 0))
