"""Scans with known motion and eddy currents, on the anatomy of a real one.

A folder has dwi.nii.gz with its tables, mask.nii.gz, still.nii.gz (nothing planted), clean.nii.gz
(nor any noise) and truth.npz. There maps[n], 3 × 4, takes a point of the head to where volume n
shows it, in mm along the voxel axes from the grid's centre; turns[n] is the head's rotation.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dtifit_psd
from dtifit_psd.phantom import rician, spread_directions

SPARE_SLICES = 2  # cut from each end, so that anatomy can move into view


def head_path(count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 6) in mm and degrees: a random walk, with two sudden movements that last."""
    steps = rng.normal(0, 0.7 / np.sqrt(count), (count, 6))
    steps[rng.integers(1, count, 2)] += rng.normal(0, 0.6, (2, 6))
    steps[0] = 0
    return steps.cumsum(axis=0)


def plant(source: Path, out: Path, seed: int, severity: float, directions: int, snr: float) -> Path:
    """The anatomy is the source's own tensor field, aligned and denoised."""
    rng, image = np.random.default_rng(seed), nib.load(source / "dwi.nii.gz")
    truth = dtifit_psd.fit(source / "dwi.nii.gz", align=True, denoise="local")
    mask = dtifit_psd.fit(source / "dwi.nii.gz", mask="auto").mask
    s0 = np.minimum(truth.s0, np.nanmax(image.dataobj[..., 0])) * ~truth.implausible
    to_bvec = np.diag([-np.sign(np.linalg.det(image.affine)), 1, 1])
    bvals = np.r_[0, np.full(directions, np.loadtxt(source / "dwi.bval").max())]
    gradients = np.vstack([np.zeros(3), rng.permutation(spread_directions(directions))])
    gradients *= rng.choice([-1, 1], (len(bvals), 1))
    path, axis = severity * head_path(len(bvals), rng), seed % 2
    turns = Rotation.from_rotvec(path[:, 3:], degrees=True).as_matrix()
    eddy = np.column_stack(
        [0.012 * np.eye(3) + rng.normal(0, 0.003, (3, 3)), rng.normal(0, 0.6, 3)]
    )

    def signal(b: float, gradient: np.ndarray) -> np.ndarray:
        g = to_bvec @ gradient
        return s0 * np.exp(-b * truth.tensor @ g @ g)

    size = np.array(image.header.get_zooms()[:3], float)
    to_mm = nib.affines.from_matvec(np.diag(size), -size * (np.array(s0.shape) - 1) / 2)
    maps, moved = [], []
    for b, gradient, turn, shift in zip(bvals, gradients, turns, path[:, :3], strict=True):
        distortion = np.eye(4)
        distortion[axis] += gradient @ eddy
        maps.append(distortion @ nib.affines.from_matvec(turn, shift))
        back = np.linalg.inv(maps[-1] @ to_mm) @ to_mm
        seen = ndimage.affine_transform(signal(b, turn.T @ gradient), back, order=5, mode="mirror")
        moved.append(seen / np.linalg.det(distortion))
    clean = np.stack(list(map(signal, bvals, gradients)), axis=-1)
    noise = np.median(s0[mask]) / snr
    images = {"dwi": rician(np.stack(moved, -1), noise, rng), "still": rician(clean, noise, rng)}
    out.mkdir(parents=True, exist_ok=True)
    for name, values in (images | {"clean": clean, "mask": mask}).items():
        cut = values[:, :, SPARE_SLICES:-SPARE_SLICES].astype(np.float32)
        nib.Nifti1Image(cut, image.affine).to_filename(out / f"{name}.nii.gz")
    np.savetxt(out / "dwi.bval", bvals[None], "%g")
    np.savetxt(out / "dwi.bvec", to_bvec @ gradients.T, "%.6f")
    np.savez(out / "truth.npz", maps=np.array(maps)[:, :3], turns=turns, axis=axis)
    return out
