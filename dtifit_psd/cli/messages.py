"""What the commands tell the user. It all goes to standard error."""

from pathlib import Path
from typing import Any

import click

from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.progress import bar_cleared


def printable(text: str) -> str:
    """File names can hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(line: str) -> None:
    with bar_cleared():
        click.echo(printable(line), err=True)


def spoken_notes() -> Notes:
    """Warnings are shown even under --quiet: they may mean that a map is wrong."""
    return Notes(on_warning=lambda text: say(f"Warning: {text}."))


def summarise(record: dict[str, Any], prefix: str | Path, seconds: float) -> None:
    voxels, settings = record["voxels"], record["settings"]
    say(
        f"Fitted {voxels['fitted']:,} voxels to {len(record['volumes_used'])} volumes "
        f"({settings['method']}) in {seconds:.1f} s."
    )
    if settings["solver"] == "none":
        say("No constraint was applied, so tensors may have negative eigenvalues.")
    elif voxels["constrained"]:
        say(
            f"The constraint acted in {voxels['constrained']:,} "
            f"({voxels['constrained'] / voxels['fitted']:.1%}): median "
            f"{record['iterations']['median']} iterations, worst gap {record['worst_gap']:.1e}."
        )
    else:
        say("Every tensor was positive without the constraint.")
    if "outliers" in record:
        say(f"Found {record['outliers']['total']:,} outliers in {voxels['outliers']:,} voxels.")
    say(f"Wrote {len(record['files']) + 1} files: {prefix}_*")


def announce_verdict(quality: dict[str, Any], report: Path, quiet: bool) -> None:
    """Anything but a good verdict is a warning. Its causes were given as they were found."""
    from dtifit_psd.qc.verdict import verdict_line

    if quality["verdict"] != "good":
        say(f"Warning: {verdict_line(quality, report)}")
    elif not quiet:
        say(verdict_line(quality, report))
