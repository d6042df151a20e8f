"""The peers: denoise the volumes with MRtrix3's or DIPY's MP-PCA, and then fit."""

import hashlib
import subprocess
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from denoising_cases import Case
from dipy.denoise.localpca import mppca


def _dwidenoise(case: Case) -> np.ndarray:
    # Its default: the smallest cube with more voxels than there are volumes, if the slab has room.
    width = next(width for width in (3, 5, 7) if width**3 >= len(case.bvals))
    extent = ",".join(str(min(width, size - 1 + size % 2)) for size in case.mask.shape)
    with tempfile.TemporaryDirectory() as folder:
        dwi, mask, out = (Path(folder, f"{name}.nii") for name in ("dwi", "mask", "out"))
        nib.Nifti1Image(case.data, np.eye(4)).to_filename(dwi)
        nib.Nifti1Image(case.mask.astype(np.uint8), np.eye(4)).to_filename(mask)
        words = ["dwidenoise", dwi, out, "-mask", mask, "-extent", extent, "-quiet"]
        subprocess.run(words, check=True)
        return nib.load(out, mmap=False).get_fdata(dtype=np.float32)


def _mppca(case: Case) -> np.ndarray:
    """It skips patches that cross the image's edge, so a thin image is taken slice by slice."""
    with warnings.catch_warnings(action="ignore"):
        if case.mask.shape[2] >= 5:
            return mppca(case.data, mask=case.mask, patch_radius=2)
        planes = [np.s_[:, :, z : z + 1] for z in range(case.mask.shape[2])]
        parts = [mppca(case.data[at], mask=case.mask[at], patch_radius=3) for at in planes]
        return np.concatenate(parts, axis=2)


PEERS = {"dwidenoise": _dwidenoise, "mppca": _mppca}


def denoised_by(peer: str, case: Case, cache: Path) -> Case:
    """The peers are slow, so their results are kept in `cache` under a digest of their input."""
    digest = hashlib.sha1(case.data.tobytes() + case.mask.tobytes()).hexdigest()
    path = cache / f"{peer}-{digest}.npy"
    if not path.exists():
        np.save(path, PEERS[peer](case))
    data = np.load(path)
    untouched = ~data.any(axis=-1, keepdims=True)
    return replace(case, data=np.where(untouched, case.data, data))
