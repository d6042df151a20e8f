"""NRRD scans and masks: written by pynrrd or by hand, and real ones against their NIfTI twins."""

import gzip

import known_tensor as known
import nibabel as nib
import nrrd
import numpy as np
import pytest
from known_tensor import assert_true_tensors, fit_in_world
from scipy.spatial.transform import Rotation
from support import REAL, needs_real_scans, refusal

SPACES = {"RAS": (1, 1, 1), "left-posterior-superior": (-1, -1, 1), "LAS": (-1, 1, 1)}
FRAME = Rotation.from_euler("zyx", [40, 25, -70], degrees=True).as_matrix() * [1, 1, -1]


def geometry(space="RAS", list_axis=None):
    signs = np.array(SPACES[space])
    directions, kinds = list(known.AFFINE[:3, :3].T * signs), ["space"] * 3
    if list_axis is not None:
        directions.insert(list_axis, np.full(3, np.nan))
        kinds.insert(list_axis, "list")
    origin = known.AFFINE[:3, 3] * signs
    return {
        "space": space,
        "space directions": np.array(directions),
        "space origin": origin,
        "kinds": kinds,
    }


def gradients(space="RAS"):
    return (known.DIRECTIONS * SPACES[space]) @ FRAME * np.sqrt(known.BVALS / 1000)[:, None]


def keys(kind, rows):
    return {f"DWMRI_{kind}_{n:04}": " ".join(map(str, row)) for n, row in enumerate(rows)}


def write(path, space="RAS", list_axis=3, table=None, data=known.DATA, **fields):
    header = geometry(space, list_axis) | {"measurement frame": FRAME.T, "DWMRI_b-value": "1000"}
    header |= keys("gradient", gradients(space)) if table is None else table
    nrrd.write(str(path), np.moveaxis(data, 3, list_axis), header | fields)
    return path


def edit(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))
    return path


@pytest.mark.parametrize("list_axis", range(4))
@pytest.mark.parametrize("space", SPACES)
def test_every_space_and_place_of_the_list(tmp_path, space, list_axis):
    found = fit_in_world(tmp_path, write(tmp_path / "dwi.nrrd", space, list_axis))
    assert_true_tensors(found)
    assert found.record["warnings"] == []


@pytest.mark.parametrize("name", ["dwi.nrrd", "スキャン 1.nhdr"])
@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_every_encoding_of_scan_and_mask(tmp_path, encoding, name):
    dwi = write(tmp_path / f"x{name[-5:]}", data=known.DATA.astype(">f8"), encoding=encoding)
    if data_file := next(tmp_path.glob("x.[rt][ax][wt]*"), None):
        data_file.rename(tmp_path / "スキャン 1.dat")
        edit(dwi, data_file.name.encode(), "スキャン 1.dat".encode())
    mask = tmp_path / f"mask{name[-5:]}"
    nrrd.write(str(mask), known.MASK.astype("u1"), geometry("LAS") | {"encoding": encoding})
    found = fit_in_world(tmp_path, dwi.rename(tmp_path / name), "--mask", mask)
    assert_true_tensors(found, known.MASK)


VOXELS = known.DATA.tobytes("F")
HALF = len(VOXELS) // 2
DETACHED = {
    "raw\nbyte skip: 7\ndata file: a": {"a": b"\x1f\x8b\x08skip" + VOXELS},
    "raw\nlineskip: 2\nbyteskip: 1\ndatafile: a": {"a": b"one\ntwo\n-" + VOXELS},
    "raw\nbyte skip: -1\ndata file: a": {"a": bytes(99) + VOXELS},
    "gz\nbyte skip: -1\ndata file: a": {"a": gzip.compress(bytes(99) + VOXELS) + b"\n"},
    "gz\nline skip: 1\nbyte skip: 3\ndata file: a": {"a": b"x\n" + gzip.compress(b"abc" + VOXELS)},
    "hex\ndata file: a": {"a": VOXELS.hex("\n", 35).encode()},
    "raw\ndata file: LIST 4\nb\na": {"b": VOXELS[:HALF] + b"more", "a": VOXELS[HALF:]},
    "raw\ndata file: s.%03d 5 3 -2 4": {"s.005": VOXELS[:HALF], "s.003": VOXELS[HALF:]},
}


def detached(folder, ending, files):
    lines = write(folder / "dwi.nhdr", encoding="raw").read_text().splitlines()
    lines = [line for line in lines if line and not line.startswith(("encoding", "data file"))]
    (folder / "dwi.nhdr").write_text("\n".join(lines) + "\nencoding: " + ending, newline="\r\n")
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder / "dwi.nhdr"


@pytest.mark.parametrize("ending", DETACHED)
def test_skips_and_several_data_files(tmp_path, ending):
    assert_true_tensors(fit_in_world(tmp_path, detached(tmp_path, ending, DETACHED[ending])))


ZIPPED = gzip.compress(VOXELS)


@pytest.mark.parametrize(
    ("ending", "files", "cause"),
    [
        ("raw\ndata file: a", {"a": VOXELS[:-1]}, "more than a file"),
        ("gzip\ndata file: a", {"a": ZIPPED[:-3]}, "gzip file is truncated"),
        ("gzip\ndata file: a", {"a": ZIPPED[:-8] + bytes(8)}, "gzip file is corrupt"),
        ("gzip\ndata file: LIST\na\nb", {"a": gzip.compress(VOXELS[:99]), "b": ZIPPED}, "short"),
        ("text\ndata file: a", {"a": b"1 2 three " * 999}, "written as text"),
        ("raw\ndata file: /dev/null", {}, "no ordinary file"),
        ("raw\ndata file: a", {}, "which is missing"),
    ],
)
def test_damaged_voxels_are_refused(tmp_path, ending, files, cause):
    assert cause in refusal(tmp_path, detached(tmp_path, ending, files), "--exclude", 13)


def test_repeats_b_matrices_and_lengths(tmp_path):
    repeated = keys("gradient", gradients()) | {"DWMRI_NEX_0000": "2"}
    del repeated["DWMRI_gradient_0001"]
    matrices = np.array([np.outer(g, g)[np.triu_indices(3)] for g in gradients()])
    for table in (repeated, keys("B-matrix", matrices), keys("B-matrix", 1000 * matrices)):
        found = fit_in_world(tmp_path, write(tmp_path / "dwi.nrrd", table=table))
        assert_true_tensors(found)
        assert found.record["warnings"] == []
    halved = keys("gradient", gradients() / 2) | {"DWMRI_b-value": "4000"}
    found = fit_in_world(tmp_path, write(tmp_path / "dwi.nrrd", table=halved))
    assert_true_tensors(found)
    assert "make the largest b 1000, where DWMRI_b-value is 4000" in found.said


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"DWMRI_gradient_0005", b"other", "volume 5 has no DWMRI_gradient"),
        (b"DWMRI_gradient_0013", b"other", "13 b-values"),
        (b"DWMRI_b-value", b"other", "DWMRI_b-value is ''"),
        (b"frame: (", b"frame: (9", "measurement frame"),
        (b"sizes: 6 5 4", b"sizes: 60000 50000 4", "beyond the limit"),
        (b"space list", b"space 3D-symmetric-matrix", "Give the original series"),
    ],
)
def test_damaged_headers_are_refused(tmp_path, old, new, cause):
    assert cause in refusal(tmp_path, edit(write(tmp_path / "dwi.nrrd"), old, new))


def test_a_space_of_four_dimensions(tmp_path):
    directions = np.eye(4)
    directions[:3, :3] = known.AFFINE[:3, :3].T
    fields = {"space directions": directions, "space origin": known.AFFINE[:, 3]}
    dwi = edit(write(tmp_path / "dwi.nrrd", **fields), b"space: RAS", b"space: RAST")
    assert_true_tensors(fit_in_world(tmp_path, dwi))


def test_microns(tmp_path):
    fields = {key: 1000 * geometry("RAS", 3)[key] for key in ("space directions", "space origin")}
    dwi = write(tmp_path / "dwi.nrrd", **fields, **{"space units": ["um"] * 3})
    assert_true_tensors(fit_in_world(tmp_path, dwi))


@needs_real_scans
@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("pnl_nhdr/WIP_dti_ax_601.nhdr", "philips_vanderbilt"),
        ("slicer_451_nhdr/multishell-DWI-451dir.nhdr", "slicer_451_nhdr"),
    ],
)
def test_real_scans_match_their_twins(tmp_path, name, twin):
    found, expected = (fit_in_world(tmp_path, REAL / n) for n in (name, f"{twin}/dwi.nii.gz"))
    affines = (nib.load(fit.path("tensor")).affine for fit in (found, expected))
    np.testing.assert_allclose(*affines, atol=1e-3)
    assert expected["tensor"].any()
    # NRRD has no slope, and a sample that lies on a threshold can round to either side of it.
    assert (np.abs(found["tensor"] - expected["tensor"]).max(axis=3) > 2e-6).sum() <= 2


def as_dcm2niix(path, linear, data=known.DATA, traces=(), comment=True, **fields):
    """As `dcm2niix -e y` writes: FSL's bvecs, and the rows over the voxel sizes as the frame."""
    affine = nib.affines.from_matvec(linear, known.AFFINE[:3, 3])
    fields["space directions"] = np.vstack([linear.T, np.full(3, np.nan)])
    fields["measurement frame"] = linear.T / np.linalg.norm(linear, axis=0)
    table = keys("gradient", [*known.fsl_bvecs(affine), *([text] for text in traces)])
    write(path, table=table, data=data, **fields)
    if comment:
        edit(path, b"\n", b"\n# dcm2niix v1.0.20220720 NRRD export transforms\n")
    return affine


@pytest.mark.parametrize("hand", [1, -1])
@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]], ids=["axial", "sagittal"])
@pytest.mark.parametrize(("sizes", "comment"), [(2, True), ([2, 2, 5], True), ([2, 2, 3], False)])
def test_dcm2niixs_frame(tmp_path, hand, order, sizes, comment):
    linear = known.TILT[:, order] * sizes * [1, hand, 1]
    affine = as_dcm2niix(dwi := tmp_path / "dwi.nrrd", linear, comment=comment)
    found = fit_in_world(tmp_path, dwi)
    assert_true_tensors(found, affine=affine)
    assert found.record["warnings"] == []


def test_dcm2niixs_trace_volumes_and_scaling(tmp_path):
    slope, intercept = 0.04, -100
    data = np.concatenate([known.DATA, known.DATA[..., 2:4]], axis=-1)
    scaling = {"oldmin": -32768 * slope + intercept, "oldmax": 32767 * slope + intercept}
    stored, traces = ((data - intercept) / slope).round(), ["isotropic", "isotropic b=500"]
    dwi = tmp_path / "dwi.nrrd"
    as_dcm2niix(dwi, known.AFFINE[:3, :3], stored.astype("i2"), traces, **scaling)
    found = fit_in_world(tmp_path, dwi)
    assert_true_tensors(found, atol=5e-7)
    (warning,) = found.record["warnings"]
    assert "left out volumes 14, 15" in warning


def test_skipped_volumes_are_left_out_of_each_series(tmp_path):
    data, marks = known.DATA.copy(), {"DWMRI_skip_0005": "true", "DWMRI_skip_0006": "false"}
    data[..., 5] /= 2
    series = [write(tmp_path / f"{name}.nrrd", data=data, **marks) for name in "ab"]
    found = fit_in_world(tmp_path, *series)
    assert_true_tensors(found)
    assert set(range(28)) - set(found.record["volumes_used"]) == {5, 19}

    np.savetxt(tmp_path / "directions", known.fsl_bvecs(known.AFFINE).T)
    assert_true_tensors(fit_in_world(tmp_path, series[0], "--bvecs", tmp_path / "directions"))
    np.savetxt(tmp_path / "values", known.BVALS)
    tables = "--bvals", tmp_path / "values", "--bvecs", tmp_path / "directions"
    found = fit_in_world(tmp_path, series[0], *tables)
    assert_true_tensors(found)
    assert found.said.count("left out volume 5") == 1


@pytest.mark.parametrize(("length", "warned"), [(1.045, True), (0.98, True), (1.004, False)])
def test_a_longest_gradient_that_would_bias_md_is_named(tmp_path, length, warned):
    dwi = write(tmp_path / "dwi.nrrd", table=keys("gradient", length * gradients()))
    assert ("make the largest b" in fit_in_world(tmp_path, dwi).said) == warned


@pytest.mark.parametrize(
    ("units", "per_mm"),
    [(["Millimeters"] * 3, 1), (["micrometre", "cm", "microns"], [1e3, 0.1, 1e3]), (["px"] * 3, 1)],
)
def test_units_are_free_text(tmp_path, units, per_mm):
    fields = {key: geometry("RAS", 3)[key] * per_mm for key in ("space directions", "space origin")}
    dwi = write(tmp_path / "dwi.nrrd", **fields, **{"space units": units})
    found = fit_in_world(tmp_path, edit(dwi, b"RAS", b"right anterior superior"))
    assert_true_tensors(found)
    assert len(found.record["warnings"]) == ("px" in units)


def test_a_small_attached_mask_in_hex(tmp_path):
    mask, voxels = tmp_path / "mask.nrrd", known.MASK.astype("u1")
    nrrd.write(str(mask), voxels, geometry() | {"encoding": "raw"})
    edit(edit(mask, b"raw", b"hex"), voxels.tobytes("F"), voxels.tobytes("F").hex().encode())
    dwi = write(tmp_path / "dwi.nrrd")
    assert_true_tensors(fit_in_world(tmp_path, dwi, "--mask", mask), known.MASK)
    mask.write_bytes(mask.read_bytes()[:-2])
    assert "truncated" in refusal(tmp_path, dwi, "--mask", mask)


def test_a_detached_header_as_editors_save_it(tmp_path):
    text = (dwi := write(tmp_path / "dwi.nhdr")).read_text()
    dwi.write_text(text, "utf-8-sig", newline="\r")
    assert_true_tensors(fit_in_world(tmp_path, dwi))
    dwi.write_text(text, "utf-16")
    assert "Save it as UTF-8" in refusal(tmp_path, dwi)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b"NRRD0005", b"NRRD0006"),
        (b"type: float", b"type: block"),
        (b"encoding: gzip", b"encoding: zrl"),
        (b"frame: (", b"frame: (9"),
    ],
)
def test_what_is_only_unsupported_is_not_called_corrupt(tmp_path, old, new):
    assert "is not supported" in refusal(tmp_path, edit(write(tmp_path / "dwi.nrrd"), old, new))


def test_a_flat_image_is_not_called_corrupt(tmp_path):
    nrrd.write(str(flat := tmp_path / "flat.nrrd"), np.ones((4, 4)))
    assert "2 axes of space, which is not supported" in refusal(tmp_path, flat)
