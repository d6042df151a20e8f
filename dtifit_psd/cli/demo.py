"""`dtifit-psd demo`."""

from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.fit import fit_and_summarise
from dtifit_psd.cli.messages import say
from dtifit_psd.models.map_choice import choose_maps
from dtifit_psd.models.settings import MODELS, FitSettings
from dtifit_psd.pipeline.request import Inputs, Outputs


@click.command(short_help="Make a small noisy phantom and fit it.")
@click.argument("folder", type=click.Path(path_type=Path))
@click.option(
    "--model",
    type=shared.Named(MODELS),
    default=FitSettings.model,
    show_default=True,
    help="With dki, the phantom has two shells and kurtosis.",
)
@shared.force_option
@shared.quiet_option
def demo(folder: Path, model: str = FitSettings.model, **options: Any) -> None:
    """Write a small noisy phantom to FOLDER, fit it, and say what to open.

    \b
    Examples:
      dtifit-psd demo demo
      dtifit-psd demo kurtosis-demo --model dki
    """
    from dtifit_psd.io.output.staging import staged
    from dtifit_psd.phantom import FILES, KURTOSIS_PHANTOM, Phantom

    phantom, shown = (KURTOSIS_PHANTOM, "MK") if model == "dki" else (Phantom(), "FA")
    with staged([folder / name for name in FILES], [], options["force"]) as stage:
        phantom.write(stage.folder)
    inputs = Inputs(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    settings = FitSettings(model=model)
    maps = choose_maps(["default", "colorFA"], settings).maps
    outputs = Outputs(folder / model, maps, force=options["force"])
    fit_and_summarise(inputs, settings, outputs, 1, options["quiet"], report=True)
    if not options["quiet"]:
        image = outputs.named(f"{shown}.nii.gz")
        say(f"Open {outputs.report} in a browser, or {image} in a viewer.")
