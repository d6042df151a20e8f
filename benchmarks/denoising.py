"""Judge --denoise and the error bars, beside MRtrix3's dwidenoise and DIPY's mppca.

python benchmarks/denoising.py accuracy  # needs the real scans; keeps the peers' results in --work
python benchmarks/denoising.py speed
"""

import tempfile
import warnings
from pathlib import Path

import click
import denoising_accuracy as accuracy
import scans
from denoising_accuracy import METHODS
from measure import SHARED, Command, Targets, hardware, interleaved, peak_megabytes, table

from dtifit_psd import InputWarning
from dtifit_psd.phantom import Phantom


def mrtrix_with_denoising(folder: Path, out: Path) -> Command:
    denoised = out / "denoised.nii"
    words = ["dwidenoise", folder / "dwi.nii.gz", denoised, "-mask", folder / "mask.nii.gz"]
    return [[*words, "-quiet", "-force", "-nthreads", 2], *scans.mrtrix(folder, denoised, out)]


def ours(folder: Path, out: Path, method: str) -> Command:
    return scans.ours(folder, folder / "dwi.nii.gz", out, "--denoise", method)


def speed(work: Path, targets: Targets) -> None:
    clinical, hcp = (scans.scan_folder(name, work) for name in ("clinical", "hcp"))
    with tempfile.TemporaryDirectory(dir=work) as folder:
        out = Path(folder)
        commands = {method: ours(clinical, out, method) for method in METHODS}
        commands["MRtrix3"] = mrtrix_with_denoising(clinical, out)
        took = interleaved(commands, 3, {"MRtrix3": 1})
        print(table(["Clinical scan", *took], [["Seconds", *(f"{t:.2f}" for t in took.values())]]))
        for method, goal in (("local", 3), ("tgv", 1)):
            ratio = took["MRtrix3"] / took[method]
            targets.at_least(f"clinical, `{method}`: times MRtrix3's speed", ratio, goal)

        sizes = {"small": (56, 56, 40), "large": (112, 112, 80)}
        for name, shape in sizes.items():
            Phantom(shape, {0: 2, 1000: 30}).write(out / name)
        for method in METHODS:
            targets.at_most(f"hcp, `{method}`: GB", peak_megabytes(ours(hcp, out, method)) / 1e3, 3)
            commands = {name: ours(out / name, out, method) for name in sizes}
            small, large = interleaved(commands, 1).values()
            targets.at_most(f"eight times the voxels, `{method}`: time", large / small, 8.8)
            small, large = map(peak_megabytes, commands.values())
            targets.at_most(f"eight times the voxels, `{method}`: memory", large / small, 8.8)


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["accuracy", "speed"]))
@click.option("--work", type=Path, default=Path(tempfile.gettempdir(), "dtifit-psd-benchmarks"))
def main(parts: tuple[str, ...], work: Path) -> None:
    (cache := work / "denoising").mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", InputWarning)
    print(hardware(), end="\n\n")
    targets = Targets()
    if "accuracy" in parts or not parts:
        if not SHARED.exists():
            raise click.ClickException(f"The accuracy part needs the real scans, in {SHARED}.")
        anatomy = accuracy.Anatomy()
        print(accuracy.against_truth(anatomy, cache, targets), flush=True)
        print(accuracy.between_halves(cache, targets), flush=True)
        print(accuracy.small_features(anatomy), flush=True)
        print(accuracy.error_bars(anatomy, targets), flush=True)
        print(accuracy.denoised_error_bars(anatomy, targets), flush=True)
        accuracy.speckle(anatomy, targets)
    if "speed" in parts or not parts:
        speed(work, targets)
    print(targets)


if __name__ == "__main__":
    main()
