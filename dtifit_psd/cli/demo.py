"""`dtifit-psd demo`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.fit import fit_and_summarise
from dtifit_psd.cli.messages import say
from dtifit_psd.models import own_maps
from dtifit_psd.models.map_choice import choose_maps
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.request import Inputs, Outputs


@click.command(short_help="Make a small noisy phantom and fit it.")
@click.argument("folder", type=click.Path(path_type=Path))
@shared.model_option
@click.option(
    "--raw", is_flag=True, help="A head that moves and is distorted, with a reversed run."
)
@shared.force_option
@shared.quiet_option
def demo(folder: Path, model: str = FitSettings.model, raw: bool = False, **options: Any) -> None:
    """Write a small noisy phantom that suits the model to FOLDER, fit it, and say what to open.

    \b
    Example:
      dtifit-psd demo demo
    """
    from dtifit_psd import phantom
    from dtifit_psd.io.output.staging import staged

    settings = FitSettings(model=model, align=raw)
    shown = next((spec.name for spec in own_maps(settings.spec) if spec.summarised), "FA")
    head, names = getattr(phantom, settings.spec.phantom), list(phantom.FILES)
    inputs = Inputs(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    if raw:
        head, names = head.as_scanned(), [phantom.REVERSED_FILE, *names]
        inputs = replace(inputs, reversed=folder / phantom.REVERSED_FILE)
    with staged([folder / name for name in names], [], options["force"]) as stage:
        head.write(stage.folder)
    maps = choose_maps(["default", "colorFA"], settings).maps
    outputs = Outputs(folder / model, maps, force=options["force"])
    fit_and_summarise(inputs, settings, outputs, 1, options["quiet"], report=True)
    if not options["quiet"]:
        image = outputs.named(f"{shown}.nii.gz")
        say(f"Open {outputs.report} in a browser, or {image} in a viewer.")
