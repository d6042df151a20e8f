"""Scans on which a denoiser can be judged: real anatomy under made-up noise, and real halves."""

from dataclasses import dataclass, replace

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu
from measure import SHARED

import dtifit_psd
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.phantom import gradient_scheme, rician

SLAB = 8  # slices of each real scan, as DIPY's mppca needs minutes for a whole one
SHELLS = [
    ("prisma_ortho", 2000),
    ("siemens_sag_ap", 2000),
    ("philips_bangalore", 1000),
    ("uih_ap", 930),
    ("mdt_b1k_b2k", 1000),
    ("mdt_b1k_b2k", 2000),
    ("vt_dki_nrrd", 1000),
    ("vt_dki_nrrd", 2000),
]


@dataclass(frozen=True)
class Case:
    data: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray  # (volumes, 3)
    mask: np.ndarray | None = None
    voxel_size: tuple[float, ...] | None = None

    def fit(self, **options) -> dtifit_psd.FitResult:
        scan = self.data, self.bvals, self.bvecs, self.mask
        return dtifit_psd.fit(*scan, voxel_size=self.voxel_size, jobs=2, **options)

    def volumes(self, which: np.ndarray) -> "Case":
        data = self.data[..., which]
        return replace(self, data=data, bvals=self.bvals[which], bvecs=self.bvecs[which])

    def slab(self, slices: int = SLAB) -> "Case":
        """The slices round the mask's middle, cut to the mask's width."""
        x, y, z = np.nonzero(self.mask)
        first = max(int(np.median(z)) - slices // 2, 0)
        box = np.s_[x.min() : x.max() + 1, y.min() : y.max() + 1, first : first + slices]
        return replace(self, data=self.data[box], mask=self.mask[box])


def real_scan(name: str) -> Case:
    folder = SHARED / "data" / name
    image = nib.load(folder / "dwi.nii.gz")
    data, bvals = image.get_fdata(dtype=np.float32), np.loadtxt(folder / "dwi.bval")
    if (folder / "mask.nii.gz").exists():
        mask = nib.load(folder / "mask.nii.gz").get_fdata() > 0
    else:
        mask = median_otsu(data[..., bvals > 50].mean(axis=-1), median_radius=2, numpass=1)[1]
    voxel_size = tuple(map(float, image.header.get_zooms()[:3]))
    return Case(data, bvals, np.loadtxt(folder / "dwi.bvec").T, mask, voxel_size)


def simulate(tensor: np.ndarray, s0: np.ndarray, noise: float, seed: int) -> tuple[np.ndarray, ...]:
    """3 + 30 volumes at b = 1000 under Rician noise, and their b-values and directions."""
    bvals, bvecs = gradient_scheme({0: 3, 1000: 30})
    exponent = np.einsum("ni,nj,...ij->...n", bvecs, bvecs, tensor, optimize=True)
    clean = s0[..., None] * np.exp(-bvals * exponent)
    return rician(clean, noise, np.random.default_rng(seed)).astype(np.float32), bvals, bvecs


def halves(scan: Case, shell: float) -> tuple[Case, Case]:
    """A shell's directions in two well-spread halves. A lone reference volume serves both."""
    members = np.flatnonzero(np.abs(scan.bvals - shell) < 100)
    members = members[: len(members) // 2 * 2]
    products, rng = outer_products(scan.bvecs[members]), np.random.default_rng(0)
    splits = [rng.permutation(len(members)).reshape(2, -1) for _ in range(2000)]
    best = min(splits, key=lambda split: np.linalg.cond(products[split]).max())
    references = np.flatnonzero(scan.bvals <= 50)
    shares = (references[::2], references[1::2]) if len(references) > 1 else (references,) * 2
    first, second = (np.r_[share, members[half]] for share, half in zip(shares, best, strict=True))
    return scan.volumes(np.sort(first)), scan.volumes(np.sort(second))
