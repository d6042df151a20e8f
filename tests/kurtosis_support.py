"""What the kurtosis tests share. Tensors are full arrays, (..., 3, 3) and (..., 3, 3, 3, 3)."""

from itertools import permutations, product

import numpy as np
from scipy.spatial.transform import Rotation
from support import REAL, arrays, load, tensors_with

from dtifit_psd.fitting.maps import Maps, Orientation
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.voxel_fit import fit_voxels
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.models.design import build_design, interpret_for_model
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import gradient_scheme

BVALS, BVECS = gradient_scheme({0: 4, 1000: 20, 2000: 30})
MULTI_SHELL = ("mdt_b1k_b2k", "vt_dki_nrrd", "slicer_451_nhdr")
SCALAR_MAPS = ("MK", "AK", "RK", "MKT", "KFA")
# From each tool's manual.
MRTRIX_NAMES = "1111 2222 3333 1112 1113 1222 1333 2223 2333 1122 1133 2233 1123 1223 1233"
DIPY_NAMES = "1111 2222 3333 1112 1113 1222 2223 1333 2333 1122 1133 2233 1123 1223 1233"


def full_tensor(components, names=DIPY_NAMES):
    indices = ("".join(sorted(each)) for each in product("123", repeat=4))
    columns = [names.split().index(index) for index in indices]
    return components[..., columns].reshape(*components.shape[:-1], 3, 3, 3, 3)


def along(tensors, directions):
    """D(g) or W(g) for tensors (voxels, ...) and directions (N, 3): (voxels, N)."""
    powers = directions
    for _ in range(tensors.ndim - 2):
        powers = (powers[:, :, None] * directions[:, None]).reshape(len(directions), -1)
    return tensors.reshape(len(tensors), -1) @ powers.T


def rotated(kurtosis, rotation):
    return np.einsum("...ijkl,ai,bj,ck,dl->...abcd", kurtosis, *[rotation] * 4, optimize=True)


def known_tissue(count, seed=0):
    """D and W of equal mixtures of three Gaussian compartments, which obey both bounds."""
    rng = np.random.default_rng(seed)
    compartments = [(1.7e-3, 4e-4, 3e-4), (1.4e-3, 6e-4, 2e-4), (1e-3, 9e-4, 8e-4)]
    parts = np.array([tensors_with(evals, count, rng) for evals in compartments])
    tensor = parts.mean(axis=0)
    spread = np.einsum("pvij,pvkl->vijkl", parts - tensor, parts - tensor) / len(parts)
    symmetric = np.mean([spread.transpose(0, *axes) for axes in permutations((1, 2, 3, 4))], 0)
    md = np.trace(tensor, axis1=1, axis2=2) / 3
    return tensor, 3 * symmetric / md.reshape(-1, 1, 1, 1, 1) ** 2


def model_signal(tensor, kurtosis, bvals=BVALS, bvecs=BVECS):
    md = np.trace(tensor, axis1=1, axis2=2)[:, None] / 3
    bending = (bvals * md) ** 2 * along(kurtosis, bvecs) / 6
    return 1000 * np.exp(bending - bvals * along(tensor, bvecs))


def with_noise(signal, noise, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(0, noise, (2, *signal.shape))
    return np.hypot(signal + real, imaginary)


# A small scan's truth.
SHAPE = (4, 3, 2)
TENSOR, KURTOSIS = known_tissue(np.prod(SHAPE))
TILT = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix()


def image(voxels):
    return voxels.reshape(*SHAPE, -1)


def oblique(handedness):
    affine = np.eye(4)
    affine[:3, :3] = TILT * [2 * handedness, 2, 3]
    return affine


def real_voxels(name, step=1, masked=True):
    """Every `step`th voxel of a real scan that has no zero sample, and the table."""
    data, bvals, bvecs = arrays(REAL / name)
    inside = (data > 0).all(axis=-1)
    if masked and (REAL / name / "mask.nii.gz").exists():
        inside &= load(REAL / name / "mask.nii.gz") > 0
    lengths = np.linalg.norm(bvecs, axis=0)
    return data[inside][::step], bvals, (bvecs / np.where(lengths > 0, lengths, 1)).T


class KurtosisFit:
    """The fit of voxels (voxels, volumes) on the one fitting path, in double precision."""

    def __init__(self, signal, bvals=BVALS, bvecs=BVECS, **settings):
        table = interpret_for_model(
            RawTable(bvals, bvecs), len(bvals), TableOptions(), Notes(), model="dki"
        )
        design = build_design(table, FitSettings(model="dki", **settings))
        every_entry = Orientation(order=tuple(np.ndindex(3, 3)))
        self.maps = Maps(fit_voxels(design, Stored(signal.T)), every_entry)
        self.tensor = self["tensor"].reshape(-1, 3, 3)
        self.kurtosis = full_tensor(self["kurtosis"])

    def __getitem__(self, name):
        rows = self.maps.rows(name, np.float64)
        return rows[0] if len(rows) == 1 else rows.T
