"""Each tensor format and frame, read back by another tool."""

import nibabel as nib
import nrrd
import numpy as np
import pytest
from dipy.reconst.dti import from_lower_triangular
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import (
    MRTRIX_ORDER,
    REAL,
    SAMPLE,
    Fit,
    arrays,
    load,
    mrtrix_tensor,
    needs,
    needs_real_scans,
    on_grid_of,
    run,
    save,
    write_scan,
)

from dtifit_psd.io.output.storage import TENSOR_FORMATS

TURN = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()


@pytest.fixture(params=[1, -1], ids=["positive", "negative"])
def oblique(request, tmp_path):
    """The sample scan, tilted, with unequal voxel edges and this sign of determinant."""
    affine = nib.affines.from_matvec(TURN * [2 * request.param, 2.5, 3], [10, -20, 30])
    return write_scan(tmp_path / "scan", *arrays(SAMPLE), affine)


def world_tensor(found, form):
    """By the conventions that each reader documents."""
    if form == "nrrd":
        data, header = nrrd.read(f"{found.prefix}_tensor.nrrd")
        frame = header["measurement frame"].T
        return frame @ np.moveaxis(data, 0, -1)[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] @ frame.T
    image = nib.load(found.path("tensor"))
    axes = image.affine[:3, :3] / image.header.get_zooms()[:3]
    if form == "mrtrix":
        return image.get_fdata()[..., MRTRIX_ORDER]
    if form == "fsl":
        axes = axes * [-np.sign(np.linalg.det(axes)), 1, 1]
        return axes @ found.tensor @ axes.T
    assert image.header.get_intent()[:2] == ("symmetric matrix", (3,))
    return (
        axes
        @ from_lower_triangular(image.get_fdata()[:, :, :, 0])
        @ axes.T
        / (1000 if form == "dtitk" else 1)
    )


@needs("dwi2tensor")
@pytest.mark.parametrize("form", TENSOR_FORMATS)
def test_every_format_is_dwi2tensors_tensor_and_is_positive(tmp_path, oblique, form):
    found = Fit(tmp_path, oblique, "--tensor-format", form, "--min-eigenvalue", 0)
    ours, plain = (
        world_tensor(found, form),
        (found["status"] == 1) & (load(SAMPLE / "mask.nii.gz") > 0),
    )
    np.testing.assert_allclose(
        ours[plain], mrtrix_tensor(oblique.parent, tmp_path / "dt.nii")[plain], atol=1e-8
    )
    assert (np.linalg.eigvalsh(ours.astype(float)) > 0).all()


@pytest.mark.parametrize("words", [[], ["--no-compress"]])
def test_pynrrd_reads_the_scans_grid(tmp_path, oblique, words):
    found = Fit(tmp_path, oblique, "--tensor-format", "nrrd", *words)
    data, header = nrrd.read(f"{found.prefix}_tensor.nrrd")
    assert (data.shape, header["kinds"][0]) == ((6, 14, 16, 12), "3D-symmetric-matrix")
    assert header["space"] == "right-anterior-superior"
    affine = nib.affines.from_matvec(header["space directions"][1:].T, header["space origin"])
    np.testing.assert_allclose(affine, nib.load(oblique).affine)


@needs("mrinfo")
def test_an_mrtrix_table_gives_the_same_fit_as_the_fsl_pair(tmp_path, oblique):
    pair = "-fslgrad", oblique.with_name("dwi.bvec"), oblique.with_name("dwi.bval")
    run(
        "mrinfo", oblique, *pair, "-bvalue_scaling", "no", "-export_grad_mrtrix", tmp_path / "dwi.b"
    )
    np.testing.assert_allclose(
        Fit(tmp_path, oblique, "--grad", tmp_path / "dwi.b").tensor,
        Fit(tmp_path, oblique).tensor,
        atol=2e-8,
    )


@needs_real_scans
@needs("dwi2tensor")
@pytest.mark.parametrize("name", ["prisma_pitch", "siemens_sag_ap", "siemens_sag_ap_mosaic"])
def test_real_world_frame_tensors_and_metrics_are_mrtrix3s(tmp_path, name):
    dwi = REAL / name / "dwi.nii.gz"
    found = Fit(
        tmp_path,
        dwi,
        "-m",
        "auto",
        "--tensor-format",
        "mrtrix",
        "--maps",
        "tensor,status,FA,V1,colorFA",
    )
    plain = found["status"] == 1
    theirs = mrtrix_tensor(REAL / name, tmp_path / "dt.nii")
    np.testing.assert_allclose(world_tensor(found, "mrtrix")[plain], theirs[plain], atol=1e-7)

    run("tensor2metric", found.path("tensor"), "-vector", tmp_path / "v.nii")
    scaled, oriented = on_grid_of(tmp_path / "v.nii", dwi), plain & (found["FA"] > 0.3)
    np.testing.assert_allclose(
        np.abs(np.vecdot(scaled, found["V1"]))[oriented], found["FA"][oriented], atol=1e-4
    )
    colour = Fit(tmp_path, dwi, "-m", "auto", "--maps", "colorFA")["colorFA"]
    np.testing.assert_allclose(colour[oriented], np.abs(scaled[oriented]), atol=1e-3)


@needs_real_scans
def test_the_two_sagittal_scans_agree_in_world_space(tmp_path):
    first, second = (
        Fit(
            tmp_path,
            REAL / name / "dwi.nii.gz",
            "--tensor-format",
            "mrtrix",
            "--maps",
            "V1,FA",
            "-m",
            "auto",
        )
        for name in ("siemens_sag_ap", "siemens_sag_ap_mosaic")
    )
    at = np.argwhere(ndimage.binary_erosion(first["FA"] > 0, iterations=3) & (first["FA"] > 0.4))
    across = np.linalg.solve(*(nib.load(f.path("FA")).affine for f in (second, first)))
    there = np.rint(nib.affines.apply_affine(across, at)).astype(int)
    cosine = np.abs(np.vecdot(first["V1"][tuple(at.T)], second["V1"][tuple(there.T)]))
    assert np.degrees(np.arccos(np.median(cosine))) < 12


@needs_real_scans
@needs("tckgen")
def test_tckgen_follows_our_v1_further_than_a_mirrored_one(tmp_path):
    dwi, lengths = REAL / "siemens_sag_ap_mosaic" / "dwi.nii.gz", []
    for words in ([], ["--flip", "x"]):
        found = Fit(
            tmp_path, dwi, "--tensor-format", "mrtrix", "--maps", "V1,FA", "-m", "auto", *words
        )
        white = save(tmp_path / "white.nii", (found["FA"] > 0.3).astype("u1"), nib.load(dwi).affine)
        options = "-algorithm FACT -select 0 -seeds 3000 -minlength 0 -angle 40 -nthreads 0 -force"
        run(
            "tckgen",
            found.path("V1"),
            tmp_path / "t.tck",
            "-seed_image",
            white,
            "-mask",
            white,
            *options.split(),
        )
        lengths.append(
            np.mean([len(line) for line in nib.streamlines.load(tmp_path / "t.tck").streamlines])
        )
    assert lengths[0] > 1.25 * lengths[1]
