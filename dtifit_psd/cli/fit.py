"""`dtifit-psd fit`."""

import os
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.habits import is_image_name
from dtifit_psd.cli.messages import announce_verdict, say, spoken_notes, summarise
from dtifit_psd.cli.remedies import accepted_by
from dtifit_psd.models.map_choice import choose_maps
from dtifit_psd.models.settings import DEFAULT_MAPS, FitSettings
from dtifit_psd.pipeline.request import Inputs, Outputs


def output_prefix(out: str | None, dwi: Path) -> Path:
    """A prefix that ends in a slash names a folder, and takes the image's stem."""
    from dtifit_psd.io.files import split_image_name

    if out == "":
        raise click.UsageError("--out was given an empty prefix.")
    if out is None or os.path.basename(out) in ("", ".", ".."):
        return Path(out or "", split_image_name(dwi)[0])
    if is_image_name(out):
        stem = Path(out).with_name(split_image_name(Path(out))[0])
        say(
            f"Warning: --out is a prefix, not a file name, so the maps are named {out}_FA and so "
            f"on. You may have meant --out {stem}."
        )
    return Path(out)


def fit_and_summarise(
    inputs: Inputs,
    settings: FitSettings,
    outputs: Outputs,
    jobs: int,
    quiet: bool,
    report: bool = False,
) -> None:
    """`run_fit` for a command: with warnings on the terminal, and unless `quiet` a summary."""
    started = time.perf_counter()
    from dtifit_psd.io.head_start import HeadStart

    with ExitStack() as stack:
        context = click.get_current_context(silent=True)
        head_start = context.find_object(HeadStart) if context else None
        if head_start and (jobs == 1 or head_start.path != inputs.dwi):
            head_start.close()
            head_start = None
        if not head_start and jobs > 1 and os.path.isfile(inputs.dwi):
            head_start = stack.enter_context(closing(HeadStart(inputs.dwi)))
        # Only now, so that the scan inflates while NumPy loads.
        from dtifit_psd.pipeline.run import run_fit
        from dtifit_psd.qc import load_reporter

        reporter, notes = load_reporter(report, jobs), spoken_notes()
        notes.accept += [accepted_by(context.command)] if context else []
        record = run_fit(inputs, settings, outputs, notes, jobs, not quiet, reporter, head_start)
    if not quiet:
        summarise(record, outputs.prefix, time.perf_counter() - started)
    if "quality" in record:
        announce_verdict(record["quality"], outputs.report, quiet)


@click.command(cls=shared.ScanCommand, short_help="Fit tensors to a scan and write its maps.")
@shared.scan_files
@click.option(
    "-o",
    "--out",
    metavar="PREFIX",
    help="Write PREFIX_<map>.nii.gz; folders are created. Default: the image's stem, here.",
)
@click.option(
    "--reversed",
    type=shared.FILE,
    metavar="FILE",
    help="References with the opposite phase encoding, to correct distortion. Implies --align.",
)
@shared.fit_options
@shared.table_options
@click.option(
    "--weights",
    type=shared.FILE,
    metavar="FILE",
    help="Weights for each sample: a 4D image, or FSL eddy's outlier map.",
)
@click.option(
    "--grad-dev",
    type=shared.FILE,
    metavar="FILE",
    help="Gradient nonlinearity in each voxel: HCP's nine volumes.",
)
@shared.output_options(DEFAULT_MAPS)
@click.option(
    "--regions",
    type=shared.FILE,
    metavar="LABELS",
    help="Also write a table of the maps in each region of this image of labels.",
)
@shared.region_names_option
@shared.jobs_option
@shared.force_option
@shared.quiet_option
def fit(**options: Any) -> None:
    """Fit a positive tensor to every voxel of the 4D image DWI, and write its maps.

    DWI is NIfTI, MRtrix or NRRD. Several series on one grid are joined, each with its own table.

    \b
    Examples:
      dtifit-psd fit dwi.nii.gz --bvals --bvecs --mask mask.nii.gz --out dti/sub-01
      dtifit-psd fit dwi.nii.gz --align --mask auto --denoise local --report
      dtifit-psd fit dwi.mif --bmax 1000 --method robust --tensor-format mrtrix
      dtifit-psd fit b1000.nii.gz b2000.nii.gz --mask auto --maps FA,MD,colorFA
    """
    inputs, settings = shared.scan_inputs(options), shared.fit_settings(options)
    prefix = output_prefix(options["out"], inputs.dwi)
    maps, optional = choose_maps(options["maps"], settings)
    storage = shared.storage(options)
    outputs = Outputs(prefix, maps, storage, options["force"], optional_maps=optional)
    fit_and_summarise(
        inputs, settings, outputs, shared.jobs(options), options["quiet"], options["report"]
    )
