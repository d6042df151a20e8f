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


def _describe_constraint(record: dict[str, Any]) -> str:
    settings, voxels = record["settings"], record["voxels"]
    if settings["solver"] == "none":
        return "No constraint was applied, so tensors may have negative eigenvalues."
    if not voxels["constrained"]:
        return "Every tensor was positive without the constraint."
    which = "denoised" if record.get("denoising", {}).get("voxels") else "plain"
    fault = MODELS[settings["model"]].impossible_fit
    return (
        f"The constraint acted in {name_count(voxels['constrained'], 'voxel')} "
        f"({voxels['constrained'] / voxels['fitted']:.1%}), where the {which} fit was {fault}."
    )


def _describe_samples(record: dict[str, Any]) -> Iterator[str]:
    samples, voxels = record["samples"], record["voxels"]
    changes = []
    if count := samples["dropped_as_fill"]:
        changes.append(f"dropped {name_count(count, 'zero')} in bright tissue as missing data")
    if count := samples["dropped_not_finite"]:
        aligned = record.get("alignment", {}).get("outcome") == "corrected"
        why = "from outside the view, or absent" if aligned else "with no finite value"
        changes.append(f"dropped {name_count(count, 'sample')} {why}")
    if count := samples["zeros_replaced"]:
        changes.append(f"replaced {name_count(count, 'zero')} in the noise by a small value")
    if sentence := "; ".join(changes):
        yield f"{sentence[0].upper()}{sentence[1:]} (status 4)."
    if count := voxels["failed"]:
        yield f"The maps are zero in {name_count(count, 'voxel')} with too few samples (status 16)."
    if "outliers" in record:
        found = name_count(record["outliers"]["total"], "outlier")
        yield f"Found {found} in {name_count(voxels['outliers'], 'voxel')}."
    if count := voxels["implausible"]:
        where = "" if "mask" in record["inputs"] else ", the background included"
        yield (
            f"In {name_count(count, 'voxel')}{where}, the samples fit no tissue and FA means "
            "nothing; --maps default,implausible writes a map of them."
        )


def _describe_fit(record: dict[str, Any], seconds: float) -> Iterator[str]:
    settings = record["settings"]
    spec = MODELS[settings["model"]]
    model = "" if spec is DEFAULT_MODEL else f" with {spec.title.lower()}"
    yield (
        f"Fitted {name_count(record['voxels']['fitted'], 'voxel')} to "
        f"{len(record['volumes_used'])} volumes, by {settings['method']}{model}, "
        f"in {seconds:.1f} s."
    )
    alignment = record.get("alignment", {})
    if alignment.get("outcome") == "corrected":
        yield (
            f"Aligned the volumes, by {alignment['mean_displacement_mm']:.1f} mm on average and "
            f"{alignment['largest_displacement_mm']:.1f} mm at most."
        )
    elif alignment.get("outcome") == "still":
        yield "The volumes line up already, so they were not resampled."
    if distortion := alignment.get("distortion"):
        yield f"Corrected a distortion of up to {distortion['largest_mm']:.1f} mm."
    denoising = record.get("denoising")
    if denoising and denoising["voxels"]:
        how = "chosen from the data" if denoising["strength_chosen"] else "as asked"
        yield (
            f"Denoised with --denoise {denoising['method']}, at strength "
            f"{denoising['strength']:.2g}, {how}."
        )


def summarise(record: dict[str, Any], prefix: str | Path, seconds: float) -> None:
    """Three lines from a finished fit's record: what was done, what was found, what was written."""
    say(" ".join(_describe_fit(record, seconds)))
    say(" ".join([_describe_constraint(record), *_describe_samples(record)]))
    say(f"Wrote {len(record['files']) + 1} files: {prefix}_*")


def announce_verdict(quality: dict[str, Any], report: Path, quiet: bool) -> None:
    """Anything but a good verdict is a warning. Its causes were given as they were found."""
    from dtifit_psd.qc.verdict import verdict_line

    if quality["verdict"] != "good":
        say(f"Warning: {verdict_line(quality, report)}")
    elif not quiet:
        say(verdict_line(quality, report))
