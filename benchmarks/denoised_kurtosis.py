"""Judge denoised kurtosis and its error bars, beside MRtrix3's dwidenoise and DIPY's mppca.

python benchmarks/denoised_kurtosis.py accuracy  # needs the real scans and their mixture.py
python benchmarks/denoised_kurtosis.py speed
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import click
import denoised_kurtosis_accuracy as accuracy
import kurtosis
import nibabel as nib
import numpy as np
import scans
from measure import SHARED, Command, Targets, hardware, interleaved, peak_megabytes, table

import dtifit_psd
from dtifit_psd.models.kurtosis import constraint, model


def ours(folder: Path, out: Path, jobs: int) -> Command:
    return [[*kurtosis.ours(folder, out, jobs)[0], "--denoise", "local"]]


def mrtrix(folder: Path, out: Path, jobs: int) -> Command:
    common = ["-mask", folder / "mask.nii.gz", "-nthreads", jobs, "-quiet", "-force"]
    fit = ["dwi2tensor", out / "denoised.nii", out / "dt.nii.gz", "-dkt", out / "dkt.nii.gz"]
    return [
        ["dwidenoise", folder / "dwi.nii.gz", out / "denoised.nii", *common],
        [*fit, "-fslgrad", folder / "dwi.bvec", folder / "dwi.bval", *common],
    ]


def cost_of_the_cap(voxels: np.ndarray, bvals: np.ndarray, bvecs: np.ndarray) -> float:
    """The plain fit's CPU time in memory, over that with the cap's test and solver taken out."""

    def seconds(capped: bool) -> float:
        def constrain(*arguments, **_):
            return constraint.constrain_kurtosis(*arguments, capped=capped)

        with mock.patch.object(model, "constrain_kurtosis", constrain):
            started = time.process_time()
            dtifit_psd.fit(voxels, bvals, bvecs, model="dki")
            return time.process_time() - started

    with_cap, without = np.min([[seconds(True), seconds(False)] for _ in range(5)], axis=0)
    return with_cap / without


def speed(work: Path, jobs: int, targets: Targets) -> None:
    research = scans.scan_folder("research", work)
    mask = nib.load(research / "mask.nii.gz").get_fdata() > 0
    voxels = np.asarray(nib.load(research / "dwi.nii.gz").dataobj)[mask]
    cost = cost_of_the_cap(voxels, *kurtosis.read_table(research))
    targets.at_most("research: the plain fit's time over that without the cap", cost, 1.1)
    with tempfile.TemporaryDirectory(dir=work) as name:
        tools = {"dtifit-psd": ours, "MRtrix3": mrtrix}
        commands = {tool: make(research, Path(name), jobs) for tool, make in tools.items()}
        took = interleaved(commands, 2, {"MRtrix3": 1})
        print(table(["research", *took], [["Seconds", *(f"{t:.1f}" for t in took.values())]]))
        targets.at_least("research: times MRtrix3's speed", took["MRtrix3"] / took["dtifit-psd"], 4)
        memory = peak_megabytes(ours(scans.scan_folder("hcp", work), Path(name), jobs))
    targets.at_most("hcp: GB", memory / 1e3, 6)


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["accuracy", "speed"]))
@click.option("--work", type=Path, default=Path(tempfile.gettempdir(), "dtifit-psd-benchmarks"))
@click.option("--jobs", default=2, help="Cores for each timed command.")
def main(parts: tuple[str, ...], work: Path, jobs: int) -> None:
    (cache := work / "denoising").mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", dtifit_psd.InputWarning)
    print(hardware(), end="\n\n")
    targets, show = Targets(), partial(print, flush=True)
    if "accuracy" in parts or not parts:
        if not SHARED.exists():
            raise click.ClickException(f"The accuracy part needs the real scans, in {SHARED}.")
        brains = [accuracy.Brain(*source) for source in accuracy.BRAINS]
        show(accuracy.against_truth(brains, cache, targets))
        show(accuracy.between_halves(cache, targets))
        show(accuracy.small_lesions(brains[-1]))
        show(accuracy.error_bars(brains[0], targets))
        show(accuracy.refused_error_bars(brains[0]))
    if "speed" in parts or not parts:
        speed(work, jobs, targets)
    print(targets)


if __name__ == "__main__":
    main()
