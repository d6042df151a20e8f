"""A small noiseless scan with a known tensor in each voxel, and the check that a fit found it."""

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation
from support import MRTRIX_ORDER, Fit, signal_of, tensors_with

from dtifit_psd.phantom import gradient_scheme

SHAPE = (6, 5, 4)
BVALS, DIRECTIONS = gradient_scheme({0: 2, 1000: 12})  # in the world's axes
TENSORS = tensors_with((1.6e-3, 6e-4, 3e-4), 120, np.random.default_rng(0)).reshape(*SHAPE, 3, 3)
DATA = signal_of(TENSORS, BVALS, DIRECTIONS).astype(np.float32)
MASK = np.random.default_rng(1).random(SHAPE) < 0.6
TILT = Rotation.from_euler("xyz", [12, -9, 17], degrees=True).as_matrix()
SIGNS = {"RAS": (1, 1, 1), "LAS": (-1, 1, 1), "LPS": (-1, -1, 1)}


def affine_of(axes="RAS"):
    return nib.affines.from_matvec(TILT * SIGNS[axes] * [2, 2.5, 3], [10, -20, 30])


AFFINE = affine_of()


def in_voxel_axes(affine, directions=DIRECTIONS):
    return directions @ (affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))


def fsl_bvecs(affine, directions=DIRECTIONS):
    """(N, 3), with FSL's reversal of x."""
    return in_voxel_axes(affine, directions) * [-np.sign(np.linalg.det(affine)), 1, 1]


def write_nifti(stem, data=DATA, affine=AFFINE, volumes=slice(None), tables=True):
    stem.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(data[:, :, :, volumes], affine).to_filename(f"{stem}.nii.gz")
    if tables:
        np.savetxt(f"{stem}.bval", BVALS[None, volumes], "%d")
        np.savetxt(f"{stem}.bvec", fsl_bvecs(affine)[volumes].T, "%.8f")
    return stem.with_name(stem.name + ".nii.gz")


def fit_in_world(parent, *words):
    return Fit(parent, *words, "--tensor-format", "mrtrix", "--maps", "tensor,S0,mask")


def at_known_voxels(path, affine=AFFINE):
    """A map's values where the known voxels lie in the world, which must be on its own grid."""
    image = nib.load(path)
    voxels = nib.affines.apply_affine(
        np.linalg.solve(image.affine, affine), np.moveaxis(np.indices(SHAPE), 0, -1)
    )
    np.testing.assert_allclose(voxels, voxels.round(), atol=1e-3)
    assert voxels.round().min() == 0
    return image.get_fdata()[tuple(np.moveaxis(voxels.round().astype(int), -1, 0))]


def assert_true_tensors(fit, mask=None, affine=AFFINE, atol=2e-8):
    inside = np.ones(SHAPE, bool) if mask is None else mask
    np.testing.assert_array_equal(at_known_voxels(fit.path("mask"), affine), inside)
    tensors = at_known_voxels(fit.path("tensor"), affine)[..., MRTRIX_ORDER]
    np.testing.assert_allclose(tensors[inside], TENSORS[inside], atol=atol)
    np.testing.assert_allclose(at_known_voxels(fit.path("S0"), affine)[inside], 1000, rtol=1e-3)
