"""`dtifit-psd check`."""

from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.messages import printable, say
from dtifit_psd.cli.remedies import accepted_by
from dtifit_psd.errors import InputError
from dtifit_psd.notes import Notes, name_shape


def _describe(found: dict[str, Any]) -> list[str]:
    spacing = "x".join(f"{size:.3g}" for size in found["voxel_size"])
    shells = ", ".join(f"{shell['volumes']} at b={shell['b']}" for shell in found["shells"])
    return [
        f"Scan:       {found['inputs']['dwi']}",
        f"Grid:       {name_shape(found['shape'][:3])} voxels of {spacing} mm, {found['axes']}",
        f"Volumes:    {len(found['volumes_used'])} of {found['shape'][3]} used: {shells}",
        f"Directions: condition number {found['condition_number']:.2f} "
        "(1.58 is ideal; above 10 is poor)",
        *(f"Repair:     {text}." for text in found["repairs"]),
        *(f"Warning:    {text}." for text in found["warnings"] if text not in found["repairs"]),
        f"Axes:       {found['finding']}.",
    ]


@click.command(cls=shared.ScanCommand, short_help="Describe a scan and test its gradient table.")
@shared.scan_files
@shared.table_options
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.option(
    "--write-bvecs",
    type=shared.FILE,
    metavar="FILE",
    help="Write the table with its axes corrected, as bvecs if it was given so, and otherwise "
    "as a table for --grad.",
)
@shared.jobs_option
@shared.force_option
def check(as_json: bool, write_bvecs: Path | None, **options: Any) -> None:
    """Describe the scan DWI, and test its table for flipped, swapped or rotated axes.

    The exit status is 1 if the axes are wrong or the inputs are refused, and otherwise 0, also
    where the data cannot tell.

    \b
    Examples:
      dtifit-psd check dwi.nii.gz
      dtifit-psd check dwi.nii.gz --json --write-bvecs corrected.bvec
    """
    from dtifit_psd.pipeline import record
    from dtifit_psd.pipeline.scan import open_scan
    from dtifit_psd.qc.check import check_scan, write_corrected_table

    scan = open_scan(shared.scan_inputs(options), Notes(accept=[accepted_by(check)]))
    found = check_scan(scan, shared.jobs(options))
    if as_json:
        click.echo(record.as_json(found), nl=False)
    else:
        click.echo("\n".join(map(printable, _describe(found))))
    transform = found["suggested_bvec_transform"]
    if write_bvecs and transform is None and found["rotation_degrees"]:
        raise InputError(
            f"{write_bvecs}: not written, as the fibres give the rotation only roughly. "
            "Rotate the table by the transform that was applied to the image."
        )
    if write_bvecs and transform is None:
        raise InputError(
            f"{write_bvecs}: not written, as the data cannot tell which axes are right. "
            "Check a whole-brain scan from the same protocol."
        )
    if write_bvecs:
        write_corrected_table(scan, transform, write_bvecs, options["force"])
        remedy = "Pass it as --grad."
        if scan.has_fsl_table:
            remedy = (
                f"Pass it as --bvecs; or better, put it in place of {scan.inputs.bvecs}, as a fit "
                "warns of a table beside the scan that disagrees with the one in use."
            )
        say(f"Wrote {write_bvecs}. {remedy}")
    elif transform and found["verdict"] == "wrong":
        say("Run again with --write-bvecs FILE for the corrected table.")
    raise SystemExit(1 if found["verdict"] == "wrong" else 0)
