"""What the commands tell the user. It all goes to standard error."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from dtifit_psd.models import DEFAULT_MODEL, MODELS
from dtifit_psd.notes import Notes, name_count
from dtifit_psd.pipeline.progress import bar_cleared


def printable(text: str) -> str:
    """File names can hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(line: str) -> None:
    """Print a line on standard error, clear of any progress bar."""
    with bar_cleared():
        click.echo(printable(line), err=True)


def spoken_notes() -> Notes:
    """Warnings are shown even under --quiet: they may mean that a map is wrong."""
    return Notes(on_warning=lambda text: say(f"Warning: {text}."))


def _what_was_done(record: dict[str, Any], seconds: float) -> Iterator[str]:
    settings, alignment = record["settings"], record.get("alignment", {})
    spec = MODELS[settings["model"]]
    model = "" if spec is DEFAULT_MODEL else f" with {spec.title.lower()}"
    yield (
        f"Fitted {name_count(record['voxels']['fitted'], 'voxel')} to "
        f"{len(record['volumes_used'])} volumes, by {settings['method']}{model}, "
        f"in {seconds:.1f} s."
    )
    if alignment.get("outcome") == "corrected":
        yield f"Aligned the volumes, by {alignment['mean_displacement_mm']:.1f} mm on average."
    elif alignment.get("outcome") == "still":
        yield "The volumes line up already, so they were not resampled."
    if distortion := alignment.get("distortion"):
        yield f"Corrected a distortion of up to {distortion['largest_mm']:.1f} mm."
    if (denoising := record.get("denoising")) and denoising["voxels"]:
        method, strength = denoising["method"], denoising["strength"]
        yield f"Denoised with --denoise {method}, at strength {strength:.2g}."


def _what_was_found(record: dict[str, Any]) -> Iterator[str]:
    voxels = record["voxels"]
    if "outliers" in record:
        yield f"Rejected {name_count(record['outliers']['total'], 'outlier')}."
    if record["settings"]["solver"] == "none":
        yield "No constraint was applied, so tensors may have negative eigenvalues."
    else:
        share = voxels["constrained"] / voxels["fitted"]
        yield f"The constraint acted in {name_count(voxels['constrained'], 'voxel')} ({share:.1%})."
    if count := voxels["implausible"]:
        yield f"In {name_count(count, 'voxel')} the samples fit no tissue (--maps implausible)."
    if count := voxels["failed"]:
        yield f"The maps are zero in {name_count(count, 'voxel')} with too few samples."


def summarise(record: dict[str, Any], prefix: str | Path, seconds: float) -> None:
    """A few short lines from a finished fit's record, which has the rest."""
    for line in (*_what_was_done(record, seconds), *_what_was_found(record)):
        say(line)
    say(f"Wrote {len(record['files']) + 1} files: {prefix}_*")


def announce_verdict(quality: dict[str, Any], report: Path, quiet: bool) -> None:
    """Anything but a good verdict is a warning. Its causes were given as they were found."""
    from dtifit_psd.qc.verdict import verdict_line

    if quality["verdict"] != "good":
        say(f"Warning: {verdict_line(quality, report)}")
    elif not quiet:
        say(verdict_line(quality, report))
