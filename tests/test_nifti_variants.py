"""NIfTI files that the reference libraries read, other compressions, and masks out of scale."""

import bz2
import gzip
import io
import os
import re
import shlex
import subprocess
from pathlib import Path

import known_tensor as known
import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known_tensor import DATA, MASK, assert_true_tensors, fit_in_world, write_nifti
from support import Fit, load, needs, refusal, run

from dtifit_psd.errors import InputError
from dtifit_psd.io import compression
from dtifit_psd.io.compression import CODECS, DamagedStream, Inflater
from dtifit_psd.io.memory import image_in_memory
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.map_files import map_suffixes, write_map
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.notes import Notes
from dtifit_psd.pipeline.loading import load_voxels
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.scan import open_scan


@pytest.fixture
def dwi(tmp_path):
    return write_nifti(tmp_path / "dwi")


def half_turn():
    """A left-handed affine whose quaternion has a = 0."""
    axis = np.array([0.1, 0.9, 0.3]) / np.linalg.norm([0.1, 0.9, 0.3])
    return nib.affines.from_matvec((2 * np.outer(axis, axis) - np.eye(3)) * [2, 2, -2], [1, 2, 3])


@pytest.mark.parametrize("excess", [0, 3e-8, 4e-7, 1e-4])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_rounded_quaternions_in_and_out(tmp_path, kind, excess):
    dwi, image = write_nifti(tmp_path / "dwi", affine=half_turn()), kind(DATA, None)
    image.header.set_qform(half_turn(), 1)
    for field in ("quatern_b", "quatern_c", "quatern_d"):
        image.header[field] *= 1 + excess
    image.to_filename(dwi)
    found = fit_in_world(tmp_path, dwi)
    assert_true_tensors(found, affine=half_turn())
    assert found.record["warnings"] == []
    like, out = open_image(dwi, Notes()), tmp_path / "two.nii.gz"
    write_map([out], "FA", np.ones((1, 1), "f4"), np.array([0]), like, Storage(nifti_version=2))
    np.testing.assert_allclose(nib.load(out).get_qform(), half_turn(), atol=2e-3)


def in_units(data, unit, factor, affine=known.AFFINE):
    image = nib.Nifti1Image(data, np.diag([factor, factor, factor, 1]) @ affine)
    image.header.set_xyzt_units(unit, "sec")
    return image


UNITS = {"mm": 1, "micron": 1e3, "meter": 1e-3}


@pytest.mark.parametrize("mask_unit", UNITS)
@pytest.mark.parametrize("unit", UNITS)
def test_microns_and_metres(tmp_path, dwi, unit, mask_unit):
    image = in_units(DATA, unit, UNITS[unit])
    image.to_filename(dwi)
    in_units(MASK.astype("u1"), mask_unit, UNITS[mask_unit]).to_filename(tmp_path / "mask.nii")
    found = fit_in_world(tmp_path, dwi, "--mask", tmp_path / "mask.nii")
    assert_true_tensors(found, MASK, image.affine)
    assert (found.record["voxel_size"], found.record["warnings"]) == ([2, 2.5, 3], [])
    assert nib.load(found.path("S0")).header.get_xyzt_units()[0] == unit


@pytest.mark.parametrize("unit", ["micron", "meter"])
def test_millimetres_under_another_name(tmp_path, dwi, unit):
    in_units(DATA, unit, 1).to_filename(dwi)
    found = fit_in_world(tmp_path, dwi)
    assert found.record["voxel_size"] == [2, 2.5, 3]
    assert "read as mm" in found.said


@pytest.mark.parametrize("axes", [[[0, 1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]])
@pytest.mark.parametrize("factor", [10, 0.1, 1000])
def test_a_mask_with_a_header_scaled_tenfold_is_taken_as_it_is(tmp_path, dwi, factor, axes):
    in_units(MASK.astype("u1"), "mm", factor).as_reoriented(axes).to_filename(tmp_path / "m.nii")
    found = fit_in_world(tmp_path, dwi, "--mask", tmp_path / "m.nii")
    assert_true_tensors(found, MASK)
    assert f"{factor:g} times the size" in found.said


@pytest.mark.parametrize(
    ("mask", "affine", "advice", "no_advice"),
    [
        (MASK, np.diag([20, 20, 20, 1]) @ known.AFFINE, "fslcpgeom", "mrgrid"),
        (MASK, known.AFFINE @ np.diag([10, 10, 1, 1]), "fslcpgeom", "mrgrid"),
        (MASK, np.eye(4), "only its header is wrong", "Make it from"),
        (MASK, known.AFFINE @ np.diag([-5, 5, 5, 1]), "store it as RAS", "fslcpgeom"),
        (MASK[1:], np.diag([10, 10, 10, 1]) @ known.AFFINE, "Correct that header", "mrgrid"),
    ],
)
def test_advice_on_other_headers_does_not_ruin_the_mask(
    tmp_path, dwi, mask, affine, advice, no_advice
):
    nib.Nifti1Image(mask.astype("u1"), affine).to_filename(tmp_path / "m.nii")
    message = refusal(tmp_path, dwi, "--mask", tmp_path / "m.nii")
    assert advice in message
    assert no_advice not in message


def follow_advice(message):
    run("sh", "-c", re.findall("`(.*?)`", message)[-1])


@needs("mrgrid")
def test_the_advised_commands_work_on_awkward_names(tmp_path, dwi):
    name = tmp_path / "it's $(x) {y}"
    padded = np.pad(MASK, ((0, 2), (0, 0), (0, 0))).astype("u1")
    nib.Nifti1Image(padded, known.AFFINE).to_filename(f"{name}.nii")
    follow_advice(refusal(tmp_path, dwi, "--mask", f"{name}.nii"))
    assert_true_tensors(fit_in_world(tmp_path, dwi, "--mask", f"{name}_regridded.nii"), MASK)
    tables = "--bvals", tmp_path / "dwi.bval", "--bvecs", tmp_path / "dwi.bvec"
    nib.Nifti1Image(DATA * np.complex64(1j), known.AFFINE).to_filename(f"{name}.nii")
    follow_advice(refusal(tmp_path, f"{name}.nii", *tables))
    assert_true_tensors(fit_in_world(tmp_path, f"{name}_magnitude.nii.gz", *tables))
    nib.MGHImage(DATA, known.AFFINE).to_filename(f"{name}.mgz")
    follow_advice(refusal(tmp_path, f"{name}.mgz", *tables))
    assert_true_tensors(fit_in_world(tmp_path, f"{name}.nii.gz", *tables))


def test_dicom_advice_names_the_folder(tmp_path):
    (tmp_path / "a b").mkdir()
    (tmp_path / "a b/1").write_bytes(bytes(128) + b"DICM" + bytes(500))
    for given_path in ("a b", "a b/1"):
        (command,) = re.findall("`(.*?)`", refusal(tmp_path, tmp_path / given_path))
        assert shlex.split(command) == ["dcm2niix", "-z", "y", "-o", ".", str(tmp_path / "a b")]


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("tail", [b"\n", b"\x1f", b"\0\0x", b"</html>" * 99])
def test_bytes_after_a_whole_gzip_stream(tmp_path, dwi, tail, jobs):
    whole, table = dwi.read_bytes(), tmp_path / "dwi.bvec"
    table.write_bytes(gzip.compress(table.read_bytes()) + tail)
    dwi.write_bytes(whole + tail)
    assert_true_tensors(fit_in_world(tmp_path, dwi, "--jobs", jobs))
    for damaged in (whole[:-8] + bytes(4) + whole[-4:], whole[:-6], whole[:-200]):
        dwi.write_bytes(damaged + tail)
        assert "the gzip file is" in refusal(tmp_path, dwi, "--jobs", jobs)


def compressed(codec, content):
    if codec == "zst":
        compressor = CODECS[codec].compressor()
        return compressor.compress(content) + compressor.flush()
    return {"gz": gzip, "bz2": bz2}[codec].compress(content)


@pytest.mark.parametrize("codec", CODECS)
def test_members_are_read_across_any_boundary(codec, monkeypatch):
    @given(st.lists(st.integers(0, 3000), min_size=1, max_size=4), st.integers(20, 500), st.data())
    def check(sizes, input_bytes, data):
        monkeypatch.setattr(compression, "INPUT_BYTES", input_bytes)
        monkeypatch.setattr(compression, "LONGEST_HEADER", input_bytes)
        members = [bytes(np.random.default_rng(n).integers(0, 9, n, "u1")) for n in sizes]
        stored = b"".join(compressed(codec, member) for member in members)
        stream, size = Inflater(io.BytesIO(stored), CODECS[codec]), data.draw(st.integers(1, 999))
        assert b"".join(iter(lambda: stream.read(size), b"")) == b"".join(members)
        with pytest.raises(DamagedStream, match="truncated"):
            Inflater(io.BytesIO(stored[: -data.draw(st.integers(1, 4))]), CODECS[codec]).read()

    check()


@pytest.mark.parametrize(
    ("codec", "program"),
    [
        pytest.param("zst", "zstd", marks=needs("zstd")),
        pytest.param("bz2", "bzip2", marks=needs("bzip2")),
    ],
)
def test_zstd_and_bzip2_against_their_own_programs(tmp_path, dwi, codec, program):
    def through(option, content):
        return subprocess.run(
            [program, option], input=content, capture_output=True, check=True
        ).stdout

    packed = through("-c", gzip.decompress(dwi.read_bytes()))
    os.rename(dwi, scan := tmp_path / f"dwi.nii.{codec}")
    scan.write_bytes(packed)
    assert_true_tensors(fit_in_world(tmp_path, scan))
    for pair in (False, True):
        storage, values = Storage(pair=pair, codec=codec), DATA[..., 5].ravel(order="F")
        paths = [tmp_path / f"S0{suffix}" for suffix in map_suffixes("S0", storage)]
        write_map(paths, "S0", values[None], np.arange(120), open_image(scan, Notes()), storage)
        assert open_image(paths[-1], Notes()).files[:2] == [paths[0], paths[-1]]
        for path in paths:
            path.with_suffix("").write_bytes(through("-dc", path.read_bytes()))
        np.testing.assert_array_equal(load(paths[0].with_suffix("")), DATA[..., 5])
    for damaged, cause in ((packed[:-3], "truncated"), (packed[:-3] + b"abc", "corrupt")):
        scan.write_bytes(damaged)
        assert f"the {program} file is {cause}" in refusal(tmp_path, scan)


@pytest.mark.parametrize(
    ("tensor_format", "comment"),
    [
        ("fsl", "xx xy xz yy yz zz, bvec frame"),
        ("mrtrix", "xx yy zz xy xz yz, world frame"),
        ("dtitk", "xx xy yy xz yz zz, voxel frame, um^2/ms"),
    ],
)
def test_the_tensors_header_gives_its_order_and_frame(tmp_path, dwi, tensor_format, comment):
    found = Fit(tmp_path, dwi, "--maps", "tensor", "--tensor-format", tensor_format)
    assert comment in nib.load(found.path("tensor")).header["descrip"].item().decode()


def test_images_in_memory_are_placed_as_their_files_would_be(dwi):
    moved = nib.Nifti1Image(MASK[::-1].astype("u1"), np.eye(4))
    moved.affine[:] = known.AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [5, 0, 0])
    repeated = DATA.reshape(*known.SHAPE, 7, 2, order="F")
    scan = image_in_memory(in_units(repeated, "micron", 1e3), "data", Notes())
    inputs = Inputs(
        Path("data"), dwi.with_name("dwi.bval"), dwi.with_name("dwi.bvec"), mask=Path("m")
    )
    for mask in (MASK, moved, nib.MGHImage(MASK.astype("u1"), known.AFFINE)):
        images = {inputs.dwi: scan, inputs.mask: image_in_memory(mask, "m", Notes(), scan)}
        index, voxels = load_voxels(open_scan(inputs, Notes(), in_memory=images), 1, int)
        np.testing.assert_array_equal(index, np.flatnonzero(MASK.ravel("F")))
        np.testing.assert_array_equal(voxels.samples, DATA.reshape(-1, 14, order="F")[index].T)


def test_only_an_image_with_a_file_has_tables_beside_it(dwi):
    loaded = image_in_memory(nib.load(dwi), str(dwi), Notes())
    assert open_scan(Inputs(dwi), Notes(), in_memory={dwi: loaded}).has_fsl_table
    made = image_in_memory(nib.Nifti1Image(DATA, known.AFFINE), str(dwi), Notes())
    with pytest.raises(InputError, match="has no table"):
        open_scan(Inputs(dwi), Notes(), in_memory={dwi: made})


def test_absent_samples_of_a_whole_volume_are_written_as_zero(tmp_path):
    like, out = open_image(write_nifti(tmp_path / "dwi"), Notes()), tmp_path / "aligned.nii.gz"
    rows = np.where(MASK[..., None], DATA, np.nan).reshape(120, -1, order="F").T
    write_map([out], "aligned", rows, None, like, Storage())
    np.testing.assert_array_equal(load(out), DATA * MASK[..., None])
