"""Other dialects of table, inherited tables, and a second table beside the scan."""

import shutil

import known_tensor as known
import numpy as np
import pytest
from known_tensor import BVALS, DIRECTIONS, assert_true_tensors, fit_in_world, write_nifti
from scipy.spatial.transform import Rotation
from support import REAL, cli, needs, needs_real_scans, refusal, run

from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.scan import open_scan

BVECS = known.fsl_bvecs(known.AFFINE)
TURNED = Rotation.from_euler("z", 3, degrees=True).apply(BVECS)
WORLD = np.c_[DIRECTIONS, BVALS]
DSI_STUDIO = np.c_[BVALS, known.in_voxel_axes(known.affine_of("LPS"))]


def b_matrix(order="xx xy xz yy yz zz", off_diagonal=1, bvals=BVALS):
    g = dict(zip("xyz", BVECS.T, strict=True))
    return np.array(
        [bvals * g[i] * g[j] * (1 if i == j else off_diagonal) for i, j in order.split()]
    ).T


def put(path, numbers, **options):
    np.savetxt(path, np.atleast_2d(numbers), "%.7f", **options)
    return path


def warnings_of(dwi, **tables):
    notes = Notes()
    open_scan(Inputs(dwi, **tables), notes)
    return notes.warnings


@pytest.fixture
def bare(tmp_path):
    return write_nifti(tmp_path / "dwi", tables=False)


@pytest.fixture
def dwi(tmp_path):
    return write_nifti(tmp_path / "dwi")


@pytest.mark.parametrize("off_diagonal", [1, 2])
@pytest.mark.parametrize(
    "order",
    ["xx xy xz yy yz zz", "xx yy zz xy xz yz", "xx xy yy xz yz zz", "xx xy xz yx yy yz zx zy zz"],
)
def test_b_matrices_are_read_and_named(tmp_path, bare, order, off_diagonal):
    found = fit_in_world(
        tmp_path, bare, "--grad", put(tmp_path / "t", b_matrix(order, off_diagonal))
    )
    assert_true_tensors(found)
    assert f"read as a b-matrix ({order}" in found.said
    assert ("doubled" in found.said) == (off_diagonal == 2)


@pytest.mark.parametrize("table", [DSI_STUDIO, DSI_STUDIO.T, DSI_STUDIO * [1e-3, 1, 1, 1]])
def test_b_in_the_first_column_is_in_dsi_studios_frame(tmp_path, bare, table):
    found = fit_in_world(tmp_path, bare, "--grad", put(tmp_path / "t", table))
    assert_true_tensors(found)
    assert "b in the first column" in found.said


def test_dsi_studios_frame_does_not_depend_on_the_order_of_storage(tmp_path):
    data, affine = known.DATA.transpose(1, 2, 0, 3), known.AFFINE[:, [1, 2, 0, 3]]
    sagittal = write_nifti(tmp_path / "dwi", data, affine, tables=False)
    assert_true_tensors(fit_in_world(tmp_path, sagittal, "--grad", put(tmp_path / "t", DSI_STUDIO)))


# Pulses of 20 ms, 40 ms apart, give b = 1000 at 32.37 mT/m.
PULSES = np.c_[0.0323722 * (BVALS > 0), np.tile([0.04, 0.02, 0.08], (len(BVALS), 1))]


@pytest.mark.parametrize("version", ["BVECTOR", "2", "STEJSKALTANNER", "1"])
def test_a_camino_scheme_is_in_voxel_axes(tmp_path, bare, version):
    weighting = BVALS * 1e6 if version in ("BVECTOR", "2") else PULSES
    rows = np.c_[known.in_voxel_axes(known.AFFINE), weighting]
    scheme = put(tmp_path / "t", rows, header=f"\ufeffVERSION: {version}", comments="")
    found = fit_in_world(tmp_path, bare, "--grad", scheme)
    assert_true_tensors(found)
    assert "a Camino scheme" in found.said


@pytest.mark.parametrize("header", ["", "VERSION: 0", "VERSION: 2", "VERSION: QUADRATIC"])
def test_other_camino_schemes_are_refused_by_name(tmp_path, bare, header):
    scheme = put(tmp_path / "t", np.c_[BVECS, PULSES], header=header, comments="")
    assert "a Camino" in refusal(tmp_path, bare, "--grad", scheme)


def test_a_matrix_of_directions_alone_goes_with_bvals(tmp_path, dwi):
    matrix = put(tmp_path / "t", b_matrix("xx yy zz xy xz yz", bvals=BVALS > 0))
    assert_true_tensors(fit_in_world(tmp_path, dwi, "--bvecs", matrix))
    assert "Pass it as --bvecs" in refusal(tmp_path, dwi, "--grad", matrix)


@pytest.mark.parametrize("option", ["--bvals", "--bvecs"])
@pytest.mark.parametrize(
    ("table", "name"),
    [
        (b_matrix(), "b-matrix"),
        (b_matrix().T, "b-matrix"),
        (DSI_STUDIO, "first column"),
        (WORLD, "MRtrix"),
    ],
)
def test_a_whole_table_under_another_option_is_named(tmp_path, bare, option, table, name):
    message = refusal(tmp_path, bare, option, put(tmp_path / "t", table))
    assert name in message
    assert "--grad" in message


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (b_matrix() + np.outer(BVALS, [1, 0, 0, 1, 0, 1]), "have one direction"),
        (np.vstack([b_matrix()[2:], b_matrix()[2]]), "AFNI leaves out"),
        (np.c_[np.arange(14), BVECS], "number the rows"),
        (BVECS, "--bvals and --bvecs"),
    ],
)
def test_tables_that_would_mislead_are_refused(tmp_path, bare, table, cause):
    assert cause in refusal(tmp_path, bare, "--grad", put(tmp_path / "t", table))


def test_tables_are_inherited_in_a_bids_dataset(tmp_path, monkeypatch):
    folder = tmp_path / "bids/sub-01/ses-1/dwi"
    dwi = write_nifti(folder / "sub-01_ses-1_acq-a_dwi", tables=False)
    put(tmp_path / "dwi.bval", BVALS)
    assert "found no bvals" in refusal(tmp_path, dwi)
    put(tmp_path / "bids/dwi.bval", 2 * BVALS)
    put(tmp_path / "bids/acq-b_dwi.bvec", TURNED)
    put(tmp_path / "bids/acq-a_dwi.bvec", BVECS)
    put(tmp_path / "bids/sub-01/sub-01_dwi.bval", BVALS)
    monkeypatch.chdir(folder)
    for name in (dwi, dwi.name):
        assert_true_tensors(fit_in_world(tmp_path, name))
    assert "12 at b=1000" in cli("check", dwi).stdout
    put(tmp_path / "bids/ses-1_dwi.bvec", TURNED)
    assert "both match" in refusal(tmp_path, dwi)


@pytest.mark.parametrize(
    ("name", "table", "option"),
    [
        ("dwi.eddy_rotated_bvecs", TURNED.T, "--bvecs"),
        ("eddy_unwarped.eddy_rotated_bvecs", TURNED.T, "--bvecs"),
        ("dwi_rotated.bvec", TURNED.T, "--bvecs"),
        ("rotated_bvecs", TURNED.T, "--bvecs"),
        ("bvecs", BVECS[::-1].T, "--bvecs"),
        ("bvals", 2 * BVALS, "--bvals"),
        ("dwi.b", WORLD * [1, -1, 1, 1], "--grad"),
        ("grad.b", WORLD * [1, 1, 1, 0.7], "--grad"),
        ("dwi.b_table.txt", DSI_STUDIO[:, [0, 2, 1, 3]], "--grad"),
        ("dwi.bmtxt", b_matrix("yy xy yz xx xz zz"), "--grad"),
    ],
)
def test_a_table_that_disagrees_is_named_with_its_option(tmp_path, dwi, name, table, option):
    other = put(tmp_path / name, table)
    (warning,) = warnings_of(dwi)
    assert f"disagrees with {other}" in warning
    assert f"{option} {other}" in warning


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("dwi.b", WORLD),
        ("dwi.b", (WORLD * [-1, -1, -1, 1e-3]).round(2)),
        ("dwi.b", np.c_[DIRECTIONS / 2, 4 * BVALS]),
        ("dwi.b", np.where(BVALS[:, None] > 0, WORLD, [1, 0, 0, 5])),
        ("dwi.b", WORLD[:-1] * [1, -1, 1, 1]),
        ("dwi.b", [1, 2]),
        ("dwi.b", np.nan * WORLD),
        ("b_table.txt", DSI_STUDIO),
        ("b_table.txt", np.c_[BVALS, BVECS]),
        ("dwi.bmtxt", b_matrix(off_diagonal=2)),
        ("dwi_run2.bvec", TURNED),
        ("dwi.bvec.old", TURNED),
        ("dwi_eddy.bvec", TURNED),
        ("dwi_eddy.eddy_rotated_bvecs", TURNED),
    ],
)
def test_silence_where_it_agrees_is_unreadable_or_is_another_scans(tmp_path, dwi, name, table):
    write_nifti(tmp_path / "dwi_eddy", 2 * known.DATA, tables=False)
    put(tmp_path / name, table)
    assert warnings_of(dwi) == []


def test_a_copy_of_eddys_image_has_its_rotated_directions(tmp_path, dwi):
    shutil.copy(dwi, tmp_path / "eddy_out.nii.gz")
    put(tmp_path / "eddy_out.eddy_rotated_bvecs", TURNED.T)
    (warning,) = warnings_of(dwi)
    assert "eddy_out.eddy_rotated_bvecs" in warning


def test_rotated_directions_in_use_are_the_better_ones(tmp_path, dwi):
    rotated = put(tmp_path / "dwi.eddy_rotated_bvecs", TURNED.T)
    put(tmp_path / "dwi.b", WORLD)
    assert warnings_of(dwi, bvecs=rotated) == []
    assert warnings_of(dwi, bvecs=put(tmp_path / "copy", TURNED.T)) == []


def test_fsl_tables_beside_a_given_one(tmp_path, dwi):
    (warning,) = warnings_of(dwi, grad=put(tmp_path / "t", WORLD[::-1]))
    assert "dwi.bvec" in warning


def test_qsipreps_files(tmp_path):
    affine = known.affine_of("LPS")
    dwi = write_nifti(tmp_path / "sub-01_desc-preproc_dwi", affine=affine)
    put(tmp_path / "sub-01_desc-preproc_dwi.bvec", known.in_voxel_axes(affine).T)
    put(tmp_path / "sub-01_desc-preproc_dwi.b_table.txt", DSI_STUDIO)
    grad = put(tmp_path / "sub-01_desc-preproc_dwi.b", WORLD)
    for words in ([], ["--flip", "y"]):
        (warning,) = fit_in_world(tmp_path, dwi, *words).record["warnings"]
        assert "QSIPrep" in warning
        assert warning.endswith(f"--grad {grad}")
    for words in (["--grad", grad], ["--flip", "x"]):
        found = fit_in_world(tmp_path, dwi, *words)
        assert_true_tensors(found, affine=affine)
        assert found.record["warnings"] == []


@needs("mrconvert")
def test_tables_in_and_beside_an_mrtrix_image(tmp_path, dwi):
    mif, pair = tmp_path / "dwi.mif", (tmp_path / "dwi.bvec", tmp_path / "dwi.bval")
    run("mrconvert", dwi, mif, "-fslgrad", *pair, "-strides", "3,-1,2,4")
    assert warnings_of(mif) == []
    assert "is stored with others" in warnings_of(mif, bvecs=pair[0])[0]
    assert "dw_scheme" in warnings_of(mif, grad=put(tmp_path / "t", WORLD[::-1]))[0]
    put(pair[0], TURNED.T)
    assert "dw_scheme: it disagrees with" in warnings_of(mif)[0]


@needs_real_scans
def test_no_real_scan_has_a_table_that_disagrees():
    scans = [*REAL.glob("*/dwi.nii.gz"), *REAL.glob("*/*.nhdr"), *REAL.glob("*/*.nrrd")]
    assert len(scans) > 15
    assert [text for scan in scans for text in warnings_of(scan) if "disagrees" in text] == []


def test_qsipreps_files_without_their_world_table(tmp_path):
    stem = tmp_path / "sub-01_space-ACPC_desc-preproc_dwi"
    (warning,) = warnings_of(write_nifti(stem, affine=known.affine_of("LPS")))
    assert "--flip x" in warning
    assert warnings_of(write_nifti(stem)) == []
