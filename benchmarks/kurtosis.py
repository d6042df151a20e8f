"""Measure `--model dki`: its errors on simulated tissue, or its speed beside MRtrix3 and DIPY.

python benchmarks/kurtosis.py accuracy
python benchmarks/kurtosis.py speed
"""

import tempfile
import time
import warnings
from pathlib import Path

import click
import compartments
import nibabel as nib
import numpy as np
import scans
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from measure import OURS, Command, Targets, hardware, interleaved, peak_megabytes, table

import dtifit_psd
from dtifit_psd.phantom import gradient_scheme, rician

BVALS, BVECS = gradient_scheme({0: 6, 1000: 30, 2000: 30})
VOXELS_PER_TISSUE = 4000
FITS = {
    "clipped": {"solver": "none"},
    "`decay`": {"kurtosis_bound": "decay"},
    "`monotone`": {"kurtosis_bound": "monotone"},
}
CLIPPING = (0, 3)
DIPY_VOXELS = 60


def fitted_maps(signal: np.ndarray, **options: str) -> dict[str, np.ndarray]:
    with warnings.catch_warnings(action="ignore", category=dtifit_psd.InputWarning):
        fit = dtifit_psd.fit(signal, BVALS, BVECS, model="dki", **options)
    return {"MK": fit.mk, "RK": fit.rk, "AK": fit.ak, "MKT": fit.mkt, "MD": fit.md * 1e3}


def errors(tissue: str, snr: float) -> dict[str, dict[str, np.ndarray]]:
    """By fit and map. The truth is the unconstrained fit without noise, as the model is only an
    expansion of the signal."""
    rng = np.random.default_rng(0)
    clean = compartments.signals(tissue, VOXELS_PER_TISSUE, BVALS, BVECS, rng)
    truth, noisy = fitted_maps(clean, solver="none"), rician(clean, 1 / snr, rng)
    fits = {name: fitted_maps(noisy, **options) for name, options in FITS.items()}
    for key in ("MK", "RK", "AK", "MKT"):
        fits["clipped"][key] = np.clip(fits["clipped"][key], *CLIPPING)
    return {name: {key: maps[key] - truth[key] for key in truth} for name, maps in fits.items()}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def error_and_bias(values: np.ndarray) -> str:
    return f"{rms(values):.3f} ({np.mean(values):+.3f})"


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
def accuracy() -> None:
    """Root mean square errors, with the bias in brackets."""
    found = {(t, snr): errors(t, snr) for t in compartments.TISSUES for snr in (40, 20, 10)}
    rows = [
        [tissue, snr, *(error_and_bias(by_fit[name]["MK"]) for name in FITS)]
        for (tissue, snr), by_fit in found.items()
    ]
    print(table(["MK in", "SNR", *FITS], rows))

    def pooled(tissues: tuple[str, ...], name: str, key: str) -> np.ndarray:
        return np.concatenate([found[tissue, 20][name][key] for tissue in tissues])

    white, fluid = compartments.WHITE_MATTER, ("fluid",)
    cases = [(f"{key}, white matter", white, key) for key in ("RK", "AK", "MKT", "MD")]
    rows = [
        [label, *(error_and_bias(pooled(tissues, name, key)) for name in FITS)]
        for label, tissues, key in [*cases, ("MD, fluid", fluid, "MD")]
    ]
    print(table(["At SNR 20; MD in µm²/ms", *FITS], rows))
    targets = Targets()
    brain = tuple(tissue for tissue in compartments.TISSUES if tissue not in fluid)
    for label, tissues in {"white matter": white, "all but pure fluid": brain}.items():
        ours, clipped = (rms(pooled(tissues, name, "MK")) for name in ("`decay`", "clipped"))
        targets.at_most(f"MK error over a clipped fit's, {label}, SNR 20", ours / clipped, 0.5)
    print(targets)


def ours(folder: Path, out: Path, jobs: int) -> Command:
    """With all the default maps."""
    words = [*OURS, "fit", folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz"]
    return [[*words, "--model", "dki", "--out", out / "ours", "--force", "--jobs", jobs]]


def mrtrix(folder: Path, out: Path) -> Command:
    """The two tensors alone: it is spared every other map."""
    words = ["dwi2tensor", folder / "dwi.nii.gz", out / "dt.nii.gz", "-dkt", out / "dkt.nii.gz"]
    words += ["-fslgrad", folder / "dwi.bvec", folder / "dwi.bval", "-mask", folder / "mask.nii.gz"]
    return [[*words, "-nthreads", 2, "-quiet", "-force"]]


def read_table(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    return np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T


def our_seconds_in_memory(folder: Path, voxels: np.ndarray) -> float:
    """The fit and its maps, without start-up, reading or writing."""
    started = time.process_time()
    dtifit_psd.fit(voxels, *read_table(folder), model="dki")
    return time.process_time() - started


def dipy_seconds_per_voxel(folder: Path, voxels: np.ndarray, solver: str | None) -> float:
    """The fit alone. With b in s/mm², CWLS can fail and return the unconstrained fit."""
    bvals, bvecs = read_table(folder)
    gradients = gradient_table(bvals / 1e3, bvecs=bvecs, b0_threshold=0.05)
    model = DiffusionKurtosisModel(gradients, fit_method="CWLS", cvxpy_solver=solver)
    model.fit(voxels[0])  # the first call compiles the problem
    started = time.process_time()
    model.fit(voxels)
    return (time.process_time() - started) / len(voxels)


@main.command()
@click.option("--work", type=Path, default=Path(tempfile.gettempdir(), "dtifit-psd-benchmarks"))
@click.option("--repeats", default=3)
def speed(work: Path, repeats: int) -> None:
    """Whole commands on the research scan, and memory on the hcp scan."""
    work.mkdir(parents=True, exist_ok=True)
    print(hardware(), end="\n\n")
    folder, targets = scans.scan_folder("research", work), Targets()
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    voxels = np.asarray(nib.load(folder / "dwi.nii.gz").dataobj)[mask]
    sample = np.random.default_rng(0).choice(voxels, DIPY_VOXELS).astype(float)
    with tempfile.TemporaryDirectory(dir=work) as name:
        out = Path(name)
        commands = {
            "dtifit-psd, two cores": ours(folder, out, 2),
            "dtifit-psd, one core": ours(folder, out, 1),
            "MRtrix3, unconstrained, two cores": mrtrix(folder, out),
        }
        took = interleaved(commands, repeats)
        memory = peak_megabytes(ours(scans.scan_folder("hcp", work), out, 2))
    two_cores, one_core, peer = took.values()
    targets.at_least("research: speed over `dwi2tensor -dkt`", peer / two_cores, 1.5)
    in_memory = min(our_seconds_in_memory(folder, voxels) for _ in range(repeats))
    default, clarabel = (
        dipy_seconds_per_voxel(folder, sample, solver) * len(voxels)
        for solver in (None, "CLARABEL")
    )
    took["dtifit-psd, one core, in memory"] = in_memory
    took[f"DIPY's `CWLS`, in memory, from {DIPY_VOXELS} voxels"] = default
    took["The same, told to use Clarabel"] = clarabel
    targets.at_least("one core: the whole command over `CWLS`", default / one_core, 1000)
    targets.at_least("one core, in memory: over `CWLS` with Clarabel", clarabel / in_memory, 1000)
    targets.at_most("hcp: peak memory, GB", memory / 1e3, 2)
    rows = [[name, f"{s:,.2f}", f"{s / len(voxels) * 1e6:,.1f}"] for name, s in took.items()]
    print(table([f"research, {len(voxels):,} voxels", "Seconds", "µs a voxel"], rows))
    print(targets)


if __name__ == "__main__":
    main()
