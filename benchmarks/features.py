"""Time what goes beyond the default fit: python benchmarks/features.py."""

import statistics
import tempfile
import warnings
from functools import partial
from pathlib import Path
from timeit import repeat, timeit

import nibabel as nib
import numpy as np
import scans
from dipy.data import get_fnames
from dipy.reconst import dti
from measure import OURS, SHARED, Targets, hardware, interleaved
from simulation import Sample, fit_dipy, fit_ours
from threadpoolctl import threadpool_limits

import dtifit_psd

REPEATS = 15
MULTI_SHELL = ("vt_dki_nrrd", "mdt_b1k_b2k", "slicer_451_nhdr", "dib_liquid_crystal")


def commands(folder: Path, out: Path, targets: Targets) -> None:
    dwi = folder / "dwi.nii.gz"
    extras = {"default": [], "report": ["--report"], "auto": ["--mask", "auto"]}
    extras |= {method: ["--method", method] for method in ("robust", "nlls")}
    timed = {name: scans.ours(folder, dwi, out / name, *words) for name, words in extras.items()}
    checked = SHARED / "data/prisma_ortho/dwi.nii.gz" if SHARED.exists() else dwi
    took = interleaved(timed | {"check": [[*OURS, "check", checked]]}, REPEATS)
    for method, goal in (("robust", 1.4), ("nlls", 4)):
        ratio = took[method] / took["default"]
        targets.at_most(f"`{method}`: time over the default's", ratio, goal)
    targets.at_most("`--report`: seconds added", took["report"] - took["default"], 3)
    targets.at_most("`--report`: MB", (out / "report/ours_report.html").stat().st_size / 1e6, 3)
    targets.at_most("`--mask auto`: time over the default's", took["auto"] / took["default"], 3)
    targets.at_most(f"`check` on {checked.parent.name}: seconds", took["check"], 2)


def robust_on_shells(folder: Path, out: Path, targets: Targets) -> None:
    """Several shells need a larger model to judge the samples by."""
    timed = {
        method: scans.ours(folder, folder / "dwi.nii.gz", out / method, "--method", method)
        for method in ("robust", "iwls")
    }
    robust, default = interleaved(timed, REPEATS).values()
    targets.at_most(f"`robust` on {folder.name}: time over the default's", robust / default, 1.4)


def files_in(folder: Path) -> list[Path]:
    return [folder / f"dwi.{ending}" for ending in ("nii.gz", "bval", "bvec")]


def read_scan(image: Path, bvals: Path, bvecs: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return nib.load(image).get_fdata(), np.loadtxt(bvals), np.loadtxt(bvecs).T


def estimators(folder: Path, targets: Targets) -> None:
    data, *gradients = read_scan(*files_in(folder))
    mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    whole, part = (Sample(signal, *gradients, None) for signal in (data, data[mask][::8]))
    for ours, theirs in (("nlls", "NLLS"), ("robust", "RESTORE"), ("robust", "RWLS")):
        # DIPY uses one core, and its time is linear in the voxels, so an eighth gives its rate.
        peer = timeit(partial(fit_dipy, part, theirs), number=1) * mask.sum() / len(part.signal)
        for jobs in (2, 1):
            fit = partial(fit_ours, whole, method=ours, mask=mask, jobs=jobs)
            ratio = peer / statistics.median(repeat(fit, number=1, repeat=5))
            targets.at_least(f"`{ours}`, jobs={jobs}: times DIPY {theirs}'s speed", ratio, 20)

    clean = fit_ours(whole, mask=mask)[mask]
    data[:, :, ::2, [5, 14, 25]] /= 4
    fa = (
        dti.fractional_anisotropy(np.linalg.eigvalsh(t))
        for t in (clean, *(fit_ours(whole, mask=mask, method=m)[mask] for m in ("robust", "iwls")))
    )
    reference, robust, plain = fa
    ratio = np.abs(robust - reference).mean() / np.abs(plain - reference).mean()
    targets.at_most("dropout: `robust`'s mean FA error over `iwls`'s", ratio, 0.55)


def sound_shells(name: str, files: list[Path], targets: Targets) -> None:
    """What `robust` makes of multi-shell tissue without artefacts, and with planted dropout."""
    data, bvals, bvecs = read_scan(*files)
    is_reference = bvals <= 50
    brightness = data[..., ~is_reference].mean(axis=3)
    tissue = data[brightness > np.quantile(brightness, 0.99) / 3]
    plain, robust = (dtifit_psd.fit(tissue, bvals, bvecs, method=m) for m in ("iwls", "robust"))
    rejected = 100 * robust.outliers[:, is_reference].mean()
    targets.at_most(f"{name}: % of references that `robust` rejects", rejected, 3)
    shift = 100 * abs(np.median(robust.md) / np.median(plain.md) - 1)
    targets.at_most(f"{name}: % by which its median MD differs from `iwls`'s", shift, 3)
    dropped = np.flatnonzero(~is_reference & (bvals <= 3000))[2::11]
    tissue[:, dropped] *= 0.3
    found = dtifit_psd.fit(tissue, bvals, bvecs, method="robust").outliers[:, dropped]
    targets.at_least(f"{name}: % of planted dropout found", 100 * found.mean(), 80)


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    results = Targets()
    with tempfile.TemporaryDirectory() as work:
        clinical = scans.scan_folder("clinical", Path(work))
        commands(clinical, Path(work), results)
        robust_on_shells(scans.scan_folder("research", Path(work)), Path(work), results)
        with threadpool_limits(1):
            estimators(clinical, results)
    with warnings.catch_warnings(action="ignore", category=dtifit_psd.InputWarning):
        sound_shells("small_101D", get_fnames(name="small_101D"), results)
        if SHARED.exists():
            for name in MULTI_SHELL:
                sound_shells(name, files_in(SHARED / "data" / name), results)
    print(results)
