"""Real scans, against Clarabel, MRtrix3, DIPY and FSL's masks."""

import numpy as np
import pytest
import scs
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from problems import Problems
from rivals import clarabel_quadratic
from scipy import sparse
from support import (
    BRAINS,
    REAL,
    RULES,
    Fit,
    arrays,
    load,
    mrtrix_tensor,
    needs,
    needs_real_scans,
    refusal,
)

from dtifit_psd import Status, fit, pack
from dtifit_psd.models.settings import DEFAULT_MAPS

pytestmark = [needs_real_scans, pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")]
PRISMA = REAL / "prisma_ortho"


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", [*BRAINS, "sct_cord_6dir"])
def test_every_stored_tensor_is_positive_and_every_map_is_finite(tmp_path, name, masked):
    mask = REAL / name / "mask.nii.gz"
    words = ["--mask", mask if mask.exists() else "auto"] * masked
    found = Fit(tmp_path, REAL / name / "dwi.nii.gz", "--bvals", "--bvecs", *words)
    status = found["status"].astype(np.uint8)
    fitted, uncertified = Status.FITTED.is_set(status), Status.UNCERTIFIED.is_set(status)
    assert (np.linalg.eigvalsh(found.tensor[fitted]) > 0).all()
    for map_name in DEFAULT_MAPS:
        assert np.isfinite(found[map_name]).all()
        assert not found[map_name][status == 0].any()
    assert 0 <= found["FA"].min() < found["FA"].max() <= 1
    assert uncertified.sum() == found.record["voxels"]["uncertified"] <= fitted.sum() / 100_000
    if not masked:
        np.testing.assert_array_equal(fitted, (load(REAL / name / "dwi.nii.gz") > 0).any(axis=3))


def iwls_problem(samples, bvals, bvecs, floor):
    """The voxel's last weighted problem, in µm²/ms above the floor, with ln S0 projected out."""
    rows = pack(bvals[:, None, None] * bvecs[:, :, None] * bvecs[:, None]) / 1000
    design, y, root = np.column_stack([np.ones(len(rows)), -rows]), np.log(samples), samples
    for _ in range(2):
        root = np.exp(design @ np.linalg.lstsq(root[:, None] * design, root * y)[0])
    root = root / np.linalg.norm(root)
    away = 30 * (np.eye(len(root)) - np.outer(root, root)) * root
    return away @ rows, away @ (-y - rows @ pack(1000 * floor * np.eye(3)))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", ["prisma_ortho", "philips_bangalore", "sct_cord_6dir"])
def test_constrained_voxels_are_clarabels_optimum(name, rule):
    data, bvals, bvecs = arrays(REAL / name)
    bvecs = bvecs.T if len(bvecs) == 3 else bvecs
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True).clip(1e-9)
    mask = load(path) > 0 if (path := REAL / name / "mask.nii.gz").exists() else True
    data = data[mask & (data > 0).all(axis=3)]
    result = fit(data, bvals, bvecs, solver=rule)
    chosen = np.flatnonzero(Status.CONSTRAINED.is_set(result.status))
    chosen = chosen[:: 1 + len(chosen) // 400]
    assert len(chosen) > 50
    problems = Problems(
        *map(
            np.array, zip(*(iwls_problem(data[v], bvals, bvecs, 1e-9) for v in chosen), strict=True)
        )
    )
    theirs, ours = (
        clarabel_quadratic(problems, 1e-10).x,
        1000 * (result.tensor[chosen] - 1e-9 * np.eye(3)),
    )
    agree = np.abs(ours - theirs).max(axis=(1, 2)) <= 1000 * 2e-8
    assert agree.mean() > 0.98
    for voxel in np.flatnonzero(~agree):  # Clarabel sometimes stops short, and then SCS decides
        quadratic, cone = (
            sparse.csc_matrix(np.triu(problems.operators[voxel])),
            -sparse.eye(6).tocsc(),
        )
        program = {"P": quadratic, "A": cone, "b": np.zeros(6), "c": -pack(problems.targets[voxel])}
        decided = scs.solve(program, {"s": [3]}, eps_abs=1e-12, eps_rel=1e-12, verbose=False)["x"]
        np.testing.assert_allclose(pack(ours[voxel]), decided, atol=1000 * 2e-8, rtol=0)


@needs("dwi2tensor")
@pytest.mark.parametrize("name", ["prisma_ortho", "philips_bangalore"])
def test_other_voxels_are_mrtrix3s_default_fit(tmp_path, name):
    mask = REAL / name / "mask.nii.gz"
    found = Fit(tmp_path, REAL / name / "dwi.nii.gz", "--mask", mask)
    plain = found["status"] == Status.FITTED
    theirs = mrtrix_tensor(REAL / name, tmp_path / "dt.nii", "-mask", mask)[plain]
    assert plain.sum() > 0.9 * load(mask).sum()
    np.testing.assert_allclose(
        found["FA"][plain], dti.fractional_anisotropy(np.linalg.eigvalsh(theirs)), atol=1e-4
    )


def test_other_voxels_are_dipys_ols_fit(tmp_path):
    data, bvals, bvecs = arrays(PRISMA)
    found = Fit(
        tmp_path,
        PRISMA / "dwi.nii.gz",
        "-m",
        PRISMA / "mask.nii.gz",
        "--method",
        "ols",
        "--maps",
        "all",
    )
    plain = found["status"] == Status.FITTED
    model = dti.TensorModel(
        gradient_table(bvals, bvecs=bvecs.T), fit_method="OLS", return_S0_hat=True
    )
    theirs = model.fit(data[plain])
    np.testing.assert_allclose(found.tensor[plain], theirs.quadratic_form, atol=5e-9)
    pairs = {
        "FA": theirs.fa,
        "CL": theirs.linearity,
        "CP": theirs.planarity,
        "CS": theirs.sphericity,
    }
    for name, values in (pairs | {"colorFA": theirs.color_fa}).items():
        np.testing.assert_allclose(
            found[name][plain], values, atol=2e-3 if name == "colorFA" else 1e-5
        )
    predicted = theirs.predict(model.gtab)
    np.testing.assert_allclose(found["predicted"][plain], predicted, rtol=1e-4)
    np.testing.assert_allclose(
        found["sse"][plain], (np.log(data[plain] / predicted) ** 2).sum(axis=1), rtol=1e-4
    )


@pytest.mark.parametrize("name", ["prisma_ortho", "prisma_pitch"])
def test_the_automatic_mask_agrees_with_fsls(tmp_path, name):
    ours = Fit(tmp_path, REAL / name / "dwi.nii.gz", "--mask", "auto", "--maps", "mask")["mask"]
    theirs = load(REAL / name / "mask.nii.gz")
    assert 2 * (ours * theirs).sum() / (ours.sum() + theirs.sum()) >= 0.93


def test_a_scanners_trace_volume_is_named_and_can_be_excluded(tmp_path):
    folder = REAL / "philips_vanderbilt"
    words = (
        folder / "dwi_with_trace.nii.gz",
        "--bvals",
        folder / "dwi.bval",
        "--bvecs",
        folder / "dwi.bvec",
    )
    assert "--exclude 16" in refusal(tmp_path, *words)
    expected = Fit(tmp_path, folder / "dwi.nii.gz", "--maps", "tensor").tensor
    np.testing.assert_array_equal(
        Fit(tmp_path, *words, "--exclude", 16, "--maps", "tensor").tensor, expected
    )
