"""What the tests share: small scans, the command, and independent references."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.spatial.transform import Rotation

from dtifit_psd.cli.main import main
from dtifit_psd.kernel import library
from dtifit_psd.phantom import gradient_scheme

ROOT = Path(__file__).resolve().parents[1]
SAMPLE = ROOT / "data" / "sample"
REAL = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "dtifit_psd"]
RULES = ("predictor-corrector", "short-step")
BRAINS = [
    "canon_ortho", "canon_sag", "philips_bangalore", "philips_elition", "philips_vanderbilt",
    "prisma_ortho", "prisma_pitch", "siemens_sag_ap", "siemens_sag_ap_mosaic", "uih_ap",
]  # fmt: skip
FSL_ORDER = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
MRTRIX_ORDER = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]

# Where the kernel could have been built but is missing, its tests still ask for it, and fail.
HAS_COMPILER = any(map(shutil.which, ("cc", "gcc", "clang")))
INSTRUCTION_SETS = library.instruction_sets() or (("baseline",) if HAS_COMPILER else ())

needs_real_scans = pytest.mark.skipif(not REAL.exists(), reason="the real scans are not here")


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def cli(*words, status=0, env=None):
    """Run the command in this process. Any traceback fails the test."""
    result = CliRunner().invoke(main, list(map(str, words)), env=env, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run(*words, status=0, **options):
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def heed_ctrl_c():
    """A `preexec_fn`. A shell starts background jobs, and so their children, with it ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def with_scripts_on_path(**variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path} | variables


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)
    return value


def load(path):
    return np.asarray(nib.load(path, mmap=False).dataobj, float)


def save(path, data, affine=None):
    affine = nib.load(SAMPLE / "dwi.nii.gz").affine if affine is None else affine
    nib.Nifti1Image(data, affine).to_filename(path)
    return path


def arrays(folder):
    return (
        load(folder / "dwi.nii.gz"),
        np.loadtxt(folder / "dwi.bval"),
        np.loadtxt(folder / "dwi.bvec"),
    )


def write_scan(folder, data, bvals, bvecs, affine=None):
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(folder / "dwi.bval", np.atleast_2d(bvals))
    np.savetxt(folder / "dwi.bvec", bvecs)
    return save(folder / "dwi.nii.gz", data, affine)


class Fit:
    """Run `fit` into a folder of its own, and read back what it wrote."""

    def __init__(self, parent, *words, env=None):
        self.prefix = parent / f"out-{len(list(parent.glob('out-*')))}" / "dti"
        self.said = cli("fit", *words, "-o", self.prefix, env=env).stderr
        self.record = json.loads(Path(f"{self.prefix}_fit.json").read_text())

    def path(self, name):
        return Path(f"{self.prefix}_{name}.nii.gz")

    def __getitem__(self, name):
        return load(self.path(name))

    @property
    def tensor(self):
        return self["tensor"][..., FSL_ORDER]


def refusal(parent, *words, status=1):
    """The message of a `fit` that must fail, in one line and without writing anything."""
    message = cli("fit", *words, "-o", parent / "refused" / "dti", status=status).stderr
    assert not (parent / "refused").exists()
    return message.splitlines()[-1]


def tensors_with(eigenvalues, count, rng):
    axes = Rotation.random(count, rng).as_matrix()
    return (axes * eigenvalues) @ axes.mT


def signal_of(tensors, bvals, bvecs):
    return 1000 * np.exp(-bvals * np.einsum("ni,...ij,nj->...n", bvecs, tensors, bvecs))


def noisy_voxels(count=200, noise=60, seed=0, shells=None, eigenvalues=(1.8e-3, 1e-4, 5e-5)):
    """By default, about half of them need the constraint."""
    rng = np.random.default_rng(seed)
    bvals, bvecs = gradient_scheme(shells or {0: 2, 1000: 18})
    truth = tensors_with(eigenvalues, count, rng)
    clean = signal_of(truth, bvals, bvecs)
    real, imaginary = rng.normal(0, noise, (2, *clean.shape))
    return np.hypot(clean + real, imaginary), bvals, bvecs, truth


def mrtrix_tensor(folder, out, *options):
    """dwi2tensor's default fit: world-frame tensors, and the file that holds them."""
    table = "-fslgrad", folder / "dwi.bvec", folder / "dwi.bval"
    run("dwi2tensor", folder / "dwi.nii.gz", out, *table, "-quiet", *options)
    return on_grid_of(out, folder / "dwi.nii.gz")[..., MRTRIX_ORDER]


def on_grid_of(path, reference):
    """An image's data, stored as the reference is."""
    image, orientation = nib.load(path), nib.orientations
    axes = (orientation.io_orientation(nib.load(p).affine) for p in (path, reference))
    return orientation.apply_orientation(image.get_fdata(), orientation.ornt_transform(*axes))
