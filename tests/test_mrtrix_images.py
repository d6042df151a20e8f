"""MRtrix3's images, as `mrconvert` writes them in every layout, and damaged."""

import gzip
import itertools
import tracemalloc

import known_tensor as known
import nibabel as nib
import numpy as np
import pytest
from known_tensor import assert_true_tensors, fit_in_world
from support import needs, refusal, run

from dtifit_psd.io import streaming
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.headers import nifti_header
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.io.voxels import read_signal, read_voxels
from dtifit_psd.notes import Notes

pytestmark = needs("mrconvert")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    folder = tmp_path_factory.mktemp("source")
    np.savetxt(folder / "grad.b", np.c_[known.DIRECTIONS, known.BVALS])
    nifti = known.write_nifti(folder / "dwi", tables=False)
    nib.Nifti1Image(known.MASK.astype("u1"), known.AFFINE).to_filename(folder / "mask.nii")
    return convert(nifti, folder / "dwi.mif", "-grad", folder / "grad.b")


def convert(source, target, *options):
    run("mrconvert", source, target, "-quiet", "-nthreads", 0, *options)
    return target


@pytest.mark.parametrize("order", list(itertools.permutations(range(1, 5))), ids=str)
def test_every_order_of_the_axes_gives_the_true_tensors(tmp_path, source, order):
    rng = np.random.default_rng(order)
    strides = ",".join(map(str, order * rng.choice([-1, 1], 4)))
    dwi = convert(
        source, tmp_path / f"dwi{rng.choice(['.mif', '.mif.gz', '.mih'])}", "-strides", strides
    )
    found = fit_in_world(tmp_path, dwi)
    assert_true_tensors(found)
    assert found.record["warnings"] == []
    masked = fit_in_world(tmp_path, dwi, "--mask", source.with_name("mask.nii"), "--exclude", "1,5")
    assert_true_tensors(masked, known.MASK)


@pytest.mark.parametrize("datatype", ["float64be", "float32le", "uint16be", "int16", "int32le"])
def test_types_and_scaling(tmp_path, source, datatype):
    scaling = ["-scaling", "-100,0.04"] if "int" in datatype else []
    dwi = convert(source, tmp_path / "dwi.mif", "-datatype", datatype, *scaling)
    assert_true_tensors(fit_in_world(tmp_path, dwi), atol=5e-7)


@pytest.mark.parametrize("name", ["mask.mif", "mask.mif.gz", "mask.mih"])
@pytest.mark.parametrize("strides", ["1,2,3", "-3,1,-2"])
def test_masks_of_bits(tmp_path, source, name, strides):
    options = "-datatype", "bit", "-strides", strides
    mask = convert(source.with_name("mask.nii"), tmp_path / name, *options)
    assert_true_tensors(fit_in_world(tmp_path, source, "--mask", mask), known.MASK)


@pytest.mark.parametrize("strides", ["1,2,3,4", "-2,3,4,1", "3,-1,2,4"])
def test_fsl_tables_are_read_as_mrtrix_exports_them(tmp_path, source, strides):
    dwi = convert(source, tmp_path / "dwi.mif", "-strides", strides)
    run("mrinfo", dwi, "-export_grad_fsl", tmp_path / "dwi.bvec", tmp_path / "dwi.bval")
    found = fit_in_world(tmp_path, dwi, "--bvecs", tmp_path / "dwi.bvec")
    assert_true_tensors(found)
    assert found.record["warnings"] == []


@pytest.mark.parametrize("strides", ["1,2,3,4,5", "2,3,4,1,5", "3,4,5,-2,1", "1,3,5,4,-2"])
def test_repetitions_in_any_layout(tmp_path, strides):
    data = known.DATA.reshape(*known.SHAPE, 7, 2, order="F")
    nifti = known.write_nifti(tmp_path / "five", data)
    dwi = convert(nifti, tmp_path / "dwi.mif", "-strides", strides)
    np.savetxt(tmp_path / "grad.txt", np.c_[known.DIRECTIONS, known.BVALS])
    assert_true_tensors(fit_in_world(tmp_path, dwi, "--grad", tmp_path / "grad.txt"))


@pytest.mark.parametrize("name", ["dwi.mif", "dwi.mif.gz", "dwi.mih"])
@pytest.mark.parametrize("strides", ["1,2,3,4", "2,3,4,1"])
def test_truncation_is_refused(tmp_path, source, name, strides):
    dwi = convert(source, tmp_path / name, "-strides", strides)
    holder = tmp_path / name.replace(".mih", ".dat")
    content = holder.read_bytes()
    short = gzip.compress(gzip.decompress(content)[:-4]) if name.endswith("gz") else content[:-4]
    holder.write_bytes(short)
    message = refusal(tmp_path, dwi, "--exclude", 13)
    assert "truncated" in message
    assert holder.name in message


def test_a_missing_data_file_is_named(tmp_path, source):
    dwi = convert(source, tmp_path / "dwi.mih")
    (tmp_path / "dwi.dat").unlink()
    assert "dwi.dat, which is missing" in refusal(tmp_path, dwi)


def test_a_damaged_table_matters_only_where_it_is_used(tmp_path, source):
    dwi = tmp_path / "dwi.mif"
    dwi.write_bytes(source.read_bytes().replace(b"dw_scheme: 0,", b"dw_scheme: ?,", 1))
    assert "dw_scheme is '?" in refusal(tmp_path, dwi)
    assert_true_tensors(fit_in_world(tmp_path, dwi, "--grad", source.with_name("grad.b")))


def test_with_volumes_fastest_memory_follows_the_voxels_to_fit(tmp_path, monkeypatch):
    data = np.zeros((40, 40, 40, 100), np.float32)
    data[:10, :10, :10], data[20, 20, 20, 50:] = np.arange(1, 101), 7
    nib.Nifti1Image(data, np.eye(4)).to_filename(tmp_path / "big.nii")
    dwi = convert(tmp_path / "big.nii", tmp_path / "big.mif", "-strides", "2,3,4,1")
    image, used, flat = open_image(dwi, Notes()), np.arange(100), data.reshape(-1, 100, order="F")
    monkeypatch.setattr(streaming, "BATCH_BYTES", 1 << 20)
    sums = []
    tracemalloc.start()
    index, samples = read_signal(image, used, watch=lambda row, volume: sums.append(volume.sum()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(index) == 1001
    assert peak < data.nbytes / 6
    np.testing.assert_array_equal(samples, flat[index].T)
    np.testing.assert_array_equal(sums, flat.sum(axis=0))
    np.testing.assert_array_equal(read_voxels(image, used[1:], index[::-1]), samples[1:, ::-1])


def by_hand(path, rotation, datatype="Float16LE"):
    lines = ["mrtrix image", "dim: 2,2,2", "vox: 2,2,3", "layout: -0,+1,+2", "file: . 512"]
    lines += ["transform: {!r},{!r},{!r},1".format(*row) for row in rotation.tolist()]
    header = "\n".join([*lines, f"datatype: {datatype}", "END", ""]).encode()
    path.write_bytes(header.ljust(512, b"\0") + (np.arange(8, dtype="<f2") / 4).tobytes())
    return path


@pytest.mark.parametrize("noise", [1e-16, 1e-8, 1e-5])
def test_rounding_in_a_transform(tmp_path, noise):
    rng = np.random.default_rng(0)
    for _ in range(100):
        axes = np.eye(3)[rng.permutation(3)] * rng.choice([-1, 1], 3)
        mif = by_hand(tmp_path / "a.mif", axes + noise * rng.normal(size=(3, 3)))
        header = nifti_header("FA", np.ones((1, 1), "f4"), open_image(mif, Notes()), Storage())
        written = nib.Nifti1Header(header.binaryblock)
        for affine in (written.get_sform(), written.get_qform()):
            np.testing.assert_allclose(affine[:3, :3], axes * [-2, 2, 3], atol=5e-3)


def test_half_precision_is_read_and_other_types_are_not_called_corrupt(tmp_path, source):
    image = open_image(by_hand(tmp_path / "a.mif", np.eye(3)), Notes())
    assert read_voxels(image, np.arange(1), np.arange(8)).tolist() == [[n / 4 for n in range(8)]]
    assert "not supported" in refusal(tmp_path, by_hand(tmp_path / "a.mif", np.eye(3), "BFloat16"))
    half = convert(source, tmp_path / "half.mih", "-datatype", "float32le")
    np.fromfile(voxels := tmp_path / "half.dat", "<f4").astype(">f2").tofile(voxels)
    half.write_text(half.read_text().replace("Float32LE", "Float16BE"), "utf-8-sig")
    assert_true_tensors(fit_in_world(tmp_path, half), atol=2e-6)


def test_a_byte_order_mark_before_attached_voxels_is_refused(tmp_path, source):
    (dwi := tmp_path / "dwi.mif").write_bytes(b"\xef\xbb\xbf" + source.read_bytes())
    assert "byte-order mark" in refusal(tmp_path, dwi)
