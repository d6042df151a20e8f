"""`dtifit-psd batch`."""

import re
from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.help import GroupedCommand
from dtifit_psd.cli.messages import say
from dtifit_psd.cli.remedies import accepted_by
from dtifit_psd.models import DEFAULT_MODEL
from dtifit_psd.models.map_choice import choose_maps

BIDS_MAPS = DEFAULT_MODEL.names("always")
LABELS = ("--participant-label", "--participant_label")
LEVELS = ("participant", "group")


class BatchCommand(GroupedCommand):
    """BIDS apps take `--participant-label 01 02`, which click has no way to declare."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["command"] = ("dtifit-psd", "batch", *args)
        folders_given = not any(word.startswith("-") for word in args[:2])
        joined: list[str] = []
        for word in args:
            is_label = re.fullmatch(r"(sub-)?[0-9a-zA-Z+]+", word)
            follows_label = len(joined) >= 2 and joined[-2] in LABELS
            if follows_label and is_label and folders_given and word not in LEVELS:
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def _shard(ctx: click.Context, param: click.Parameter, text: str) -> tuple[int, int]:
    parts = re.fullmatch(r"(\d+)/([1-9]\d*)", text)
    if not parts or int(parts[1]) > int(parts[2]):
        raise click.BadParameter("give I/N, with I from 1 to N (or from 0 to N-1).")
    return int(parts[1]), int(parts[2])


@click.command(cls=BatchCommand, short_help="Fit every scan of a BIDS dataset.")
@click.argument("bids_dir", type=shared.FILE)
@click.argument("out_dir", type=shared.FILE)
@click.argument("level", type=click.Choice(LEVELS), default="participant", required=False)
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
@click.option("--join", is_flag=True, help="Fit the runs or shells of a session as one scan.")
@shared.fit_options
@shared.table_options
@shared.output_options(BIDS_MAPS)
@click.option(
    "--regions", is_flag=True, help="Gather the maps in each scan's _dseg regions in regions.tsv."
)
@shared.region_names_option
@shared.jobs_option
# What launchers of BIDS Apps pass. No validator is run here, so there is none to skip.
@click.option("--n_cpus", "--n-cpus", "--nprocs", type=click.IntRange(min=1), hidden=True)
@click.option("--skip_bids_validator", "--skip-bids-validator", is_flag=True, hidden=True)
@click.option("-f", "--force", is_flag=True, help="Fit again the scans that are complete.")
@shared.quiet_option
@click.pass_context
def batch(ctx: click.Context, bids_dir: Path, out_dir: Path, **options: Any) -> None:
    """Fit every diffusion scan in BIDS_DIR, and write BIDS derivatives and study.tsv to OUT_DIR.

    A bad scan never stops the rest, but makes the exit status 1. A rerun skips the scans that are
    complete, with the same inputs and settings. As in a BIDS App, a level may follow the folders:
    participant, the default, fits the scans; group only gathers the stored fits into the table.

    \b
    Examples:
      dtifit-psd batch derivatives/qsiprep derivatives/dtifit-psd --report
      dtifit-psd batch bids out --mask auto --participant-label 01 02 --dry-run
      dtifit-psd batch bids out --align --join --mask auto
      dtifit-psd batch bids out --shard $SLURM_ARRAY_TASK_ID/100
    """
    from dtifit_psd.cli import batch_output
    from dtifit_psd.cohort.batch import plan_batch
    from dtifit_psd.cohort.task import Study

    if options["region_names"] and not options["regions"]:
        raise click.UsageError("--region-names needs --regions. Add that, or drop it.")
    settings = shared.fit_settings(options)
    choice = choose_maps(options["maps"], settings, BIDS_MAPS)
    study = Study(
        bids_dir.absolute(),
        out_dir.absolute(),
        settings,
        shared.table_choices(options),
        options["mask"],
        choice.maps,
        shared.storage(options),
        options["report"],
        ctx.meta["command"],
        optional_maps=choice.optional,
        accepts=accepted_by(ctx.command),
        join=options["join"],
        regions=options["regions"],
        region_names=options["region_names"] and options["region_names"].absolute(),
    )
    only_gather = options["level"] == "group"
    force = options["force"] and not only_gather
    plan = plan_batch(study, options["participant_label"], options["shard"], force)
    for warning in plan.notes.warnings:
        say(f"Warning: {warning}.")
    if options["dry_run"]:
        failed = batch_output.show_plan(plan)
    elif only_gather:
        failed = batch_output.gather(plan, options["quiet"])
    else:
        jobs = options["jobs"] or options["n_cpus"] or shared.jobs(options)
        failed = batch_output.run(plan, jobs, options["scheduler"], options["quiet"])
    ctx.exit(1 if failed else 0)
