"""Measure --model fwdti beside DIPY's fwdti NLS: python benchmarks/free_water.py"""

import time
import warnings

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import fractional_anisotropy
from dipy.reconst.fwdti import FreeWaterTensorModel
from measure import SHARED, Targets, hardware, table
from scipy.spatial.transform import Rotation

import dtifit_psd
from dtifit_psd.phantom import FREE_WATER, gradient_scheme, rician

SIMULATED = (((500, 1500), 40), ((500, 1000), 20), ((1000, 2000), 20))  # the shells, and the SNR
REAL = ("mdt_b1k_b2k", "vt_dki_nrrd", "muscle_calf", "dib_liquid_crystal")
VOXELS, WETTEST = 1500, 0.7
TOLERANCE = 1e-4  # of a residual


def simulate(
    shells: tuple[int, ...], snr: float, kurtosis: float = 0, wettest: float = WETTEST
) -> tuple:
    """The signal, the table, and the true f and FA, of tissue from grey matter to dense tracts."""
    rng, (bvals, bvecs) = (
        np.random.default_rng(0),
        gradient_scheme({0: 6} | dict.fromkeys(shells, 30)),
    )
    fraction, shape = rng.uniform(0, wettest, VOXELS), rng.uniform(0, 0.75, (VOXELS, 1))
    values = rng.uniform(0.65e-3, 0.85e-3, (VOXELS, 1)) * (1 + shape * [2, -1, -1])
    along = Rotation.random(VOXELS, rng).as_matrix() @ bvecs.T
    decay = bvals * np.einsum("vi,vin->vn", values, along**2)
    tissue = (1 + kurtosis * decay / 3) ** (-3 / kurtosis) if kurtosis else np.exp(-decay)
    signal = (1 - fraction[:, None]) * tissue + fraction[:, None] * np.exp(-bvals * FREE_WATER)
    return (
        rician(1000 * signal, 1000 / snr, rng),
        bvals,
        bvecs,
        fraction,
        fractional_anisotropy(values),
    )


def by_dipy(signal: np.ndarray, bvals: np.ndarray, bvecs: np.ndarray) -> tuple:
    """Its fit, and the CPU seconds a voxel."""
    started = time.process_time()
    fit = FreeWaterTensorModel(gradient_table(bvals, bvecs=bvecs), fit_method="NLS").fit(signal)
    return fit, (time.process_time() - started) / len(signal)


def seconds_a_voxel(signal: np.ndarray, bvals: np.ndarray, bvecs: np.ndarray) -> float:
    many, started = np.tile(signal, (60, 1)), time.process_time()
    dtifit_psd.fit(many, bvals, bvecs, model="fwdti")
    return (time.process_time() - started) / len(many)


def simulated(targets: Targets) -> None:
    rows, ratios, speeds, least = [], [], [], []
    for shells, snr in SIMULATED:
        *scan, fraction, fa = simulate(shells, snr)
        ours, (theirs, seconds) = dtifit_psd.fit(*scan, model="fwdti"), by_dipy(*scan)
        errors = [
            np.sqrt(np.mean((found - truth) ** 2))
            for found, truth in (
                (ours.fw, fraction),
                (theirs.f, fraction),
                (ours.fa, fa),
                (theirs.fa, fa),
            )
        ]
        ratios += errors[0] / errors[1], errors[2] / errors[3]
        speeds.append(seconds / seconds_a_voxel(*scan))
        least.append(ours.evals.min())
        rows.append([f"{shells}, SNR {snr}", *(f"{e:.3f}" for e in errors), f"{speeds[-1]:.0f}"])
    print(table(["Shells", "Error of f", "DIPY's", "Of FA", "DIPY's", "Times as fast"], rows))
    targets.at_most("Error over DIPY's", max(ratios), 1.03)
    targets.at_most("Our time in % of DIPY's", 100 / min(speeds), 0.5)
    targets.at_most("Tensors that are not positive", sum(each <= 0 for each in least), 0)


def bias() -> None:
    rows = []
    for shells in (500, 1000), (500, 1500), (1000, 2000):
        *scan, fraction, fa = simulate(shells, 1000, kurtosis=1, wettest=0.1)
        fit = dtifit_psd.fit(*scan, model="fwdti")
        rows.append(
            [str(shells), f"{np.mean(fit.fw - fraction):+.2f}", f"{np.mean(fit.fa - fa):+.2f}"]
        )
    print(table(["With a kurtosis of 1", "Bias of f", "Of FA"], rows))


def real(targets: Targets) -> None:
    rows = []
    for name in REAL:
        path = SHARED / "data" / name / "dwi.nii.gz"
        bvals, bvecs = (
            np.loadtxt(path.with_name("dwi.bval")),
            np.loadtxt(path.with_name("dwi.bvec")).T,
        )
        data = nib.load(path).get_fdata()
        level = data[..., bvals > 50].mean(axis=3)
        tissue = data[(level > 0.5 * level[level > level.mean()].mean()) & (data > 0).all(axis=3)]
        signal = tissue[:: 1 + len(tissue) // 3000]
        bvecs /= np.maximum(np.linalg.norm(bvecs, axis=1, keepdims=True), 1e-9)
        ours, (theirs, seconds) = (
            dtifit_psd.fit(signal, bvals, bvecs, model="fwdti"),
            by_dipy(signal, bvals, bvecs),
        )
        # DIPY does not keep its S0, so it is given the best one.
        decay = np.einsum("ni,vij,nj->vn", bvecs, theirs.quadratic_form, bvecs) * bvals
        shape = (1 - theirs.f[:, None]) * np.exp(-decay) + theirs.f[:, None] * np.exp(
            -bvals * FREE_WATER
        )
        predicted = shape * (np.vecdot(shape, signal) / np.vecdot(shape, shape))[:, None]
        misfits = [np.square(signal - each).sum(axis=1) for each in (ours.predicted, predicted)]
        # DIPY's least eigenvalue may be zero, and ours is 1e-9 mm²/s.
        above = np.mean(misfits[0] > (1 + TOLERANCE) * misfits[1])
        flat, speed = (
            np.mean(theirs.evals[:, 2] <= 0),
            seconds / seconds_a_voxel(signal, bvals, bvecs),
        )
        rows.append([name, str(len(signal)), f"{above:.2%}", f"{flat:.1%}", f"{speed:.0f}"])
        targets.at_most(f"{name}: % of voxels with a larger residual", 100 * above, 0.1)
    print(
        table(["Scan", "Voxels", "Our residual is larger", "DIPY's L3 is 0", "Times as fast"], rows)
    )


if __name__ == "__main__":
    print(hardware())
    targets = Targets()
    with warnings.catch_warnings(action="ignore"):
        simulated(targets)
        bias()
        real(targets)
    print(targets)
