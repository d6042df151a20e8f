"""What the commands tell the user. It all goes to standard error."""

from collections.abc import Iterator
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


def _describe_constraint(record: dict[str, Any]) -> str:
    voxels = record["voxels"]
    if record["settings"]["solver"] == "none":
        return "No constraint was applied, so tensors may have negative eigenvalues."
    if not voxels["constrained"]:
        return "Every tensor was positive without the constraint."
    return (
        f"The constraint acted in {voxels['constrained']:,} "
        f"({voxels['constrained'] / voxels['fitted']:.1%}): median "
        f"{record['iterations']['median']} iterations, worst gap {record['worst_gap']:.1e}."
    )


def _describe_samples(record: dict[str, Any]) -> Iterator[str]:
    samples, voxels = record["samples"], record["voxels"]
    changes = {
        "dropped_as_fill": "dropped {:,} zeros in bright tissue as missing data",
        "dropped_not_finite": "dropped {:,} samples that were NaN or infinite",
        "zeros_replaced": "replaced {:,} zeros in the noise by small values",
    }
    if made := [text.format(samples[key]) for key, text in changes.items() if samples[key]]:
        sentence = ", and ".join(made)
        yield f"{sentence[0].upper()}{sentence[1:]} (status 4)."
    if voxels["failed"]:
        yield f"{voxels['failed']:,} voxels had too few samples left, and are zero (status 16)."
    if "outliers" in record:
        yield f"Found {record['outliers']['total']:,} outliers in {voxels['outliers']:,} voxels."
    if voxels["implausible"]:
        where = "" if "mask" in record["inputs"] else ", the background included"
        yield (
            f"In {voxels['implausible']:,} voxels{where}, the samples fit no tissue and FA means "
            "nothing; the map `implausible` marks them."
        )


def summarise(record: dict[str, Any], prefix: str | Path, seconds: float) -> None:
    """Say what a finished fit did, from its record."""
    settings = record["settings"]
    estimator = f"dki, {settings['method']}" if settings["model"] == "dki" else settings["method"]
    say(
        f"Fitted {record['voxels']['fitted']:,} voxels to {len(record['volumes_used'])} volumes "
        f"({estimator}) in {seconds:.1f} s."
    )
    if done := record.get("denoising"):
        how = "chosen from the data" if done["strength_chosen"] else "as asked"
        say(f"Denoised by {done['method']} at strength {done['strength']:.2g}, {how}.")
    say(_describe_constraint(record))
    for sentence in _describe_samples(record):
        say(sentence)
    say(f"Wrote {len(record['files']) + 1} files: {prefix}_*")


def announce_verdict(quality: dict[str, Any], report: Path, quiet: bool) -> None:
    """Anything but a good verdict is a warning. Its causes were given as they were found."""
    from dtifit_psd.qc.verdict import verdict_line

    if quality["verdict"] != "good":
        say(f"Warning: {verdict_line(quality, report)}")
    elif not quiet:
        say(verdict_line(quality, report))
