"""`dtifit-psd fsl --kurtdir`, against a voxel-by-voxel statement of the method and known truth."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear
from scipy.spatial.transform import Rotation
from support import FSL_ORDER, SAMPLE, cli, load, save, write_scan

from dtifit_psd.phantom import gradient_scheme

BVALS, BVECS = gradient_scheme({0: 3, 1000: 20, 2000: 20})
SHAPE = (4, 4, 3)
FLOOR = 1e-9


def tissue(evals, kurtosis, noise):
    rng = np.random.default_rng(5)
    cosines = BVECS @ Rotation.random(np.prod(SHAPE), rng).as_matrix()
    evals, kurtosis = np.array(evals), np.array(kurtosis)
    decay = BVALS * (cosines**2 @ evals) - BVALS**2 * (cosines**2 @ (kurtosis * evals**2)) / 6
    real, imaginary = rng.normal(0, noise, (2, *decay.shape))
    return np.hypot(1000 * np.exp(-decay) + real, imaginary).reshape(*SHAPE, -1)


def dtifit(folder, data, *flags, status=0):
    """Run the command. Returns a reader of its maps as (voxels, ...), or its last words."""
    dwi = write_scan(folder, data, BVALS, BVECS.T)
    mask = save(folder / "mask.nii.gz", np.ones(SHAPE, np.uint8))
    inputs = "-k", dwi, "-m", mask, "-r", folder / "dwi.bvec", "-b", folder / "dwi.bval"
    said = cli("fsl", *inputs, "-o", folder / "dti", *flags, status=status).stderr

    def read(*names):
        images = [load(folder / f"dti_{name}.nii.gz") for name in names]
        return np.stack([image.reshape(np.prod(SHAPE), -1) for image in images], 1).squeeze()

    return said if status else read


def second_fit(signal, bvals, bvecs, tensor, sse):
    """One voxel's eigenvalues, kurtoses, S0 and sse, with b in ms/µm² for SciPy's sake."""
    evals, evecs = np.linalg.eigh(tensor * 1e3)
    evals, squares, b = evals[::-1], (bvecs @ evecs[:, ::-1]) ** 2, bvals[:, None] / 1e3
    evals = np.maximum(evals, FLOOR * 1e3)
    design = np.hstack([-b * squares, b**2 * squares / 6, np.ones_like(b)])
    for _ in range(2):
        # The unknowns are the kurtoses by the last eigenvalues, which keeps the rows in scale.
        scales = np.concatenate([np.ones(3), evals**2, [1]])
        pull = np.eye(7)[3:6] * np.sqrt(sse / (len(b) - 1))
        rows, sides = np.vstack([design * scales, pull]), np.append(np.log(signal), np.zeros(3))
        lowest = [FLOOR * 1e3] * 3 + [-np.inf] * 4
        x = lsq_linear(rows, sides, (lowest, np.inf), method="bvls", tol=1e-14).x * scales
        evals, sse = x[:3], ((sides - rows @ (x / scales)) ** 2).sum()
    kurtosis = np.where(evals > 1.001e3 * FLOOR, x[3:6] / evals**2, 0)
    return *evals / 1e3, *kurtosis, np.exp(x[6]), sse


@pytest.mark.parametrize("distorted", [False, True])
@pytest.mark.parametrize("evals", [(1.4e-3, 6e-4, 4e-4), (1.4e-3, 1e-4, 1e-5)])
def test_the_second_fit_is_as_described(tmp_path, evals, distorted):
    data = tissue(evals, (0.7, 1.2, 1.2), noise=15)
    distortion = np.eye(3) + distorted * np.array(
        [[0.05, 0.02, 0], [-0.03, -0.04, 0.01], [0, 0, 0]]
    )
    field = np.tile((distortion - np.eye(3)).T.ravel(), (*SHAPE, 1))
    flags = "--sse", "--save_tensor", "--kurt", "--gradnonlin", save(tmp_path / "l.nii.gz", field)
    flags = flags if distorted else flags[:3]
    first = dtifit(tmp_path / "first", data, *flags)
    second = dtifit(tmp_path / "second", data, "--kurtdir", *flags)
    for name in ("tensor", "V1", "V2", "V3"):
        assert np.array_equal(second(name), first(name))
    terms = [maps("kurt") * maps("MD") ** 2 for maps in (first, second)]
    np.testing.assert_allclose(*terms, rtol=1e-5)

    gradients = BVECS @ distortion.T
    lengths = np.where(BVALS > 0, np.linalg.norm(gradients, axis=1), 1)
    table = BVALS * lengths**2, gradients / lengths[:, None]
    voxels = zip(data.reshape(-1, len(BVALS)), first("tensor"), first("sse"), strict=True)
    expected = np.array([second_fit(s, *table, d[FSL_ORDER], sse) for s, d, sse in voxels])
    found = second("L1", "L2", "L3")
    assert found == pytest.approx(expected[:, :3], abs=2e-9, rel=1e-5)
    assert second("kurt1", "kurt2", "kurt3") == pytest.approx(expected[:, 3:6], abs=1e-3, rel=1e-3)
    assert second("S0", "sse") == pytest.approx(expected[:, 6:], rel=1e-5)
    assert found.min() > 0
    assert (found.min() < 2 * FLOOR) == (evals[2] < 1e-4), "the thin tensors reach the floor"

    deviation = found - found.mean(axis=1, keepdims=True)
    size = np.linalg.norm(deviation, axis=1)
    assert second("MD") == pytest.approx(found.mean(axis=1), rel=1e-5)
    assert second("FA") == pytest.approx(1.5**0.5 * size / np.linalg.norm(found, axis=1), abs=1e-5)
    assert second("MO") == pytest.approx(54**0.5 * deviation.prod(axis=1) / size**3, abs=1e-4)


def test_known_kurtoses_are_recovered(tmp_path):
    evals, kurtosis = (1.5e-3, 8e-4, 4e-4), (0.4, 1.0, 2.0)
    maps = dtifit(tmp_path, tissue(evals, kurtosis, noise=0), "--kurtdir")
    assert np.abs(maps("L1", "L2", "L3") / evals - 1).max() < 0.01
    assert np.abs(maps("kurt1", "kurt2", "kurt3") / kurtosis - 1).max() < 0.03
    assert not (tmp_path / "dti_kurt.nii.gz").exists()


def test_bad_voxels_give_finite_maps(tmp_path):
    data = tissue((1.4e-3, 6e-4, 4e-4), (1, 1, 1), noise=15)
    data[0, 0, 0], data[0, 0, 1], data[0, 0, 2], data[0, 1, 0, 7] = 0, np.nan, 100, np.nan
    data[1] = np.random.default_rng(0).normal(size=data[1].shape)
    maps = dtifit(tmp_path, data, "--kurtdir", "--sse")
    everything = maps("FA", "MD", "MO", "S0", "L1", "L2", "L3", "sse", "kurt1", "kurt2", "kurt3")
    assert np.isfinite(everything).all()
    assert maps("L1", "L2", "L3").min() >= 0
    assert 0.7 < maps("kurt1")[3] < 1.3, "a missing sample is left out"


def test_what_fsl_refuses_is_refused(tmp_path):
    np.savetxt(confounds := tmp_path / "confounds.txt", np.arange(len(BVALS)))
    data = tissue((1e-3,) * 3, (1,) * 3, noise=1)
    for flags in (["--wls"], ["--cni", confounds]):
        assert "--kurtdir cannot be" in dtifit(tmp_path, data, "--kurtdir", *flags, status=2)
    inputs = "-k", SAMPLE / "dwi", "-m", SAMPLE / "mask", "-r", SAMPLE / "dwi.bvec"
    words = *inputs, "-b", SAMPLE / "dwi.bval", "-o", tmp_path / "dti", "--kurtdir"
    assert "--kurtdir needs three b-values" in cli("fsl", *words, status=1).stderr
    assert not list(tmp_path.glob("dti_*"))
