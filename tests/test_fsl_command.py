"""`dtifit-psd fsl`, against real FSL output, fslpy's wrapper and known answers."""

import os
import sys

import nibabel as nib
import numpy as np
import pytest
from support import (
    FSL_ORDER,
    REAL,
    SAMPLE,
    cli,
    load,
    needs_real_scans,
    run,
    save,
    signal_of,
    tensors_with,
    with_scripts_on_path,
    write_scan,
)

from dtifit_psd.models.fsl.conventions import floor_as_fsl
from dtifit_psd.phantom import gradient_scheme

ALWAYS = ["FA", "L1", "L2", "L3", "MD", "MO", "S0", "V1", "V2", "V3"]


def dtifit(folder, out, *words, status=0, env=None):
    names = (
        f"--data={folder}/dwi",
        "-m",
        folder / "mask",
        "-r",
        folder / "dwi.bvec",
        f"--bvals={folder}/dwi.bval",
    )
    return cli(
        "fsl",
        *names,
        "-o",
        out / "dti",
        *words,
        status=status,
        env={"FSLOUTPUTTYPE": None} | (env or {}),
    )


@needs_real_scans
@pytest.mark.parametrize("name", ["prisma_ortho", "prisma_pitch"])
def test_it_matches_fsl_wherever_fsl_is_positive(tmp_path, name):
    dtifit(REAL / name, tmp_path, "--save_tensor")
    inside = load(REAL / name / "mask.nii.gz") > 0
    ours, theirs = (
        {
            m: load(folder / f"dti_{m}.nii.gz")[inside]
            for m in ("tensor", "FA", "MD", "MO", "S0", "V1")
        }
        for folder in (tmp_path, REAL / name / "fsl")
    )
    positive = np.linalg.eigvalsh(theirs["tensor"][:, FSL_ORDER])[:, 0] > 0
    assert (~positive).sum() > 500
    assert (np.linalg.eigvalsh(ours["tensor"][:, FSL_ORDER]) > 0).all()
    stray = np.abs(ours["tensor"] - theirs["tensor"]).max(axis=1) > 1e-8
    for key, tolerance in {"FA": 1e-4, "MD": 1e-8, "S0": 1e-2}.items():
        stray |= np.abs(ours[key] - theirs[key]) > tolerance
    shaped = theirs["FA"] > 1e-5  # an isotropic tensor's mode and direction are rounding noise
    stray |= shaped & (np.abs(ours["MO"] - theirs["MO"]) > 1e-3)
    stray |= shaped & (np.abs(np.vecdot(ours["V1"], theirs["V1"])) < 1 - 1e-5)
    assert (stray & positive).sum() <= 2


@pytest.mark.parametrize(
    ("kind", "endings", "header_size"),
    [
        ("NIFTI_GZ", [".nii.gz"], 348), ("NIFTI", [".nii"], 348), ("NIFTI2_GZ", [".nii.gz"], 540),
        ("NIFTI_PAIR", [".hdr", ".img"], 348), ("NIFTI2_PAIR_GZ", [".hdr.gz", ".img.gz"], 540),
    ],
)  # fmt: skip
def test_fsloutputtype_names_the_files_and_reruns_overwrite(tmp_path, kind, endings, header_size):
    dtifit(SAMPLE, tmp_path / "usual")
    for _ in range(2):
        assert dtifit(SAMPLE, tmp_path / kind, env={"FSLOUTPUTTYPE": kind}).output == ""
    expected = [f"dti_{name}{ending}" for name in ALWAYS for ending in endings] + ["dti_fit.json"]
    assert sorted(os.listdir(tmp_path / kind)) == expected
    written = nib.load(tmp_path / kind / f"dti_V1{endings[0]}")
    assert written.header["sizeof_hdr"] == header_size
    np.testing.assert_array_equal(written.get_fdata(), load(tmp_path / "usual/dti_V1.nii.gz"))


@pytest.mark.parametrize(("kind", "codec"), [("NIFTI_BZ2", "bz2"), ("NIFTI2_ZST", "zst")])
def test_the_newer_compressions_are_written_and_found(tmp_path, scan, kind, codec):
    dtifit(scan, tmp_path / "usual")
    nib.load(scan / "dwi.nii.gz").to_filename(scan / f"dwi.nii.{codec}")
    (scan / "dwi.nii.gz").unlink()
    dtifit(scan, tmp_path / kind, env={"FSLOUTPUTTYPE": kind})
    written = load(tmp_path / kind / f"dti_FA.nii.{codec}")
    np.testing.assert_array_equal(written, load(tmp_path / "usual/dti_FA.nii.gz"))


def test_refusals(tmp_path, scan):
    assert (
        "--littlebit is not"
        in dtifit(scan, tmp_path, "--littlebit", "-x", 1, "--xmax=4", status=2).stderr
    )
    assert (
        "FSLOUTPUTTYPE" in dtifit(scan, tmp_path, status=2, env={"FSLOUTPUTTYPE": "ANALYZE"}).stderr
    )
    assert "three b-values" in dtifit(scan, tmp_path, "--kurt", status=1).stderr
    np.savetxt(scan / "constant", np.ones(13))
    assert "constant" in dtifit(scan, tmp_path, "--cni", scan / "constant", status=1).stderr
    save(scan / "mask.nii.gz", load(scan / "mask.nii.gz") * 0.9)
    assert "1 or more" in dtifit(scan, tmp_path, status=1).stderr
    save(scan / "mask.nii", load(scan / "mask.nii.gz"))
    assert "both" in dtifit(scan, tmp_path, status=1).stderr
    assert os.listdir(tmp_path) == ["scan"]


def test_wls_and_sse_follow_fsls_description(tmp_path):
    dtifit(SAMPLE, tmp_path, "-w", "--sse", "--save_tensor")
    bvals, g = np.loadtxt(SAMPLE / "dwi.bval"), np.loadtxt(SAMPLE / "dwi.bvec")
    rows, columns = np.triu_indices(3)
    design = np.column_stack(
        [np.ones(13), (-bvals * g[rows] * g[columns]).T * (1 + (rows != columns))]
    )
    s = load(SAMPLE / "dwi.nii.gz")[7, 4, 8]
    solution = np.linalg.lstsq(s[:, None] * design, s * np.log(s))[0]
    np.testing.assert_allclose(
        load(tmp_path / "dti_tensor.nii.gz")[7, 4, 8], solution[1:], atol=1e-8
    )
    sse = ((np.log(s) - design @ solution) ** 2).sum()
    assert load(tmp_path / "dti_sse.nii.gz")[7, 4, 8] == pytest.approx(sse, rel=1e-4)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("nonlinear", [False, True])
def test_kurtosis_confounds_and_a_gradient_field_are_recovered(tmp_path, nonlinear):
    rng = np.random.default_rng(0)
    bvals, bvecs = gradient_scheme({0: 2, 700: 12, 1400: 12})
    truth, field = (
        tensors_with((1.4e-3, 6e-4, 4e-4), 9, rng),
        nonlinear * rng.normal(0, 0.05, (9, 3, 3)),
    )
    confounds, beta = rng.normal(size=(26, 2)), np.array([0.05, -0.02])
    stretch = ((bvecs @ (np.eye(3) + field).mT) ** 2).sum(axis=2)
    seen = (np.eye(3) + field).mT @ truth @ (np.eye(3) + field)
    data = signal_of(seen, bvals, bvecs) * np.exp(
        (bvals * stretch * 8e-4) ** 2 * 0.9 / 6 - confounds @ beta
    )
    write_scan(tmp_path, data[:, None, None], bvals, bvecs)
    save(tmp_path / "mask.nii.gz", np.ones((9, 1, 1)))
    save(tmp_path / "grad_dev.nii.gz", field.mT.reshape(9, 1, 1, 9))
    np.savetxt(tmp_path / "cni.txt", confounds)

    words = ["--gradnonlin", tmp_path / "grad_dev"] * nonlinear
    dtifit(
        tmp_path,
        tmp_path,
        "--kurt",
        "--cni",
        tmp_path / "cni.txt",
        "--savebvals",
        "--save_tensor",
        *words,
    )
    found = {
        m: load(tmp_path / f"dti_{m}.nii.gz").squeeze()
        for m in ("tensor", "kurt", "cnicope", "bvals")
    }
    np.testing.assert_allclose(found["tensor"][:, FSL_ORDER], truth, atol=1e-9)
    np.testing.assert_allclose(found["kurt"], 0.9, atol=1e-5)
    np.testing.assert_allclose(found["cnicope"] - beta, 0, atol=1e-6)
    np.testing.assert_allclose(found["bvals"], bvals * stretch, rtol=1e-6)


def test_fslpy_drives_it_through_the_wrapper_and_reads_the_result(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/dtifit").write_text('#!/bin/sh\nexec dtifit-psd fsl "$@"\n')
    (tmp_path / "bin/dtifit").chmod(0o755)
    script = """
import sys
from fsl.data import dtifit, image
from fsl.wrappers import dtifit as wrapper
data, mask, bvecs, bvals = sys.argv[1:]
wrapper(data, "out/dti", mask, bvecs, bvals, wls=True, save_tensor=True)
assert dtifit.isDTIFitPath("out")
found = dtifit.DTIFitTensor("out")
theirs = dtifit.decomposeTensorMatrix(image.Image("out/dti_tensor").data)
assert abs(found.L1().data - theirs[3]).max() < 1e-8
"""
    env = with_scripts_on_path(FSLDIR=str(tmp_path), FSLOUTPUTTYPE="NIFTI_GZ")
    files = (SAMPLE / name for name in ("dwi.nii.gz", "mask.nii.gz", "dwi.bvec", "dwi.bval"))
    run(sys.executable, "-c", script, *files, cwd=tmp_path, env=env)
    assert (tmp_path / "out/dti_tensor.nii.gz").exists()


@pytest.mark.parametrize("method", ["ols", "wls"])
def test_the_floor_is_a_hundredth_of_the_s0_that_the_same_method_finds(method):
    bvals, bvecs = gradient_scheme({0: 2, 1000: 12})
    products = bvecs[:, [0, 0, 0, 1, 1, 2]] * bvecs[:, [0, 1, 2, 1, 2, 2]]
    matrix = np.column_stack([np.ones(14), -bvals[:, None] / 1000 * products])
    signal = signal_of(1e-3 * np.eye(3), bvals, bvecs)
    signal[np.flatnonzero(bvals == 0)[0]], signal[bvals.argmax()] = 600, 2
    roots = signal if method == "wls" else np.ones(14)
    log_s0 = np.linalg.lstsq(matrix * roots[:, None], np.log(signal) * roots)[0][0]
    floored = floor_as_fsl(matrix, signal[:, None], None, method).signal[:, 0]
    np.testing.assert_allclose(floored, np.maximum(signal, np.exp(log_s0) / 100))
