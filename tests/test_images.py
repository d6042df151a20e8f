"""Images and masks as people have them: the clean result, or a refusal that names the cause."""

import gzip
import resource
import shutil
import sys
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from support import COMMAND, SAMPLE, Fit, load, refusal, run, save

from dtifit_psd.io.opening import open_image
from dtifit_psd.io.voxels import read_signal
from dtifit_psd.notes import Notes

SOURCE = nib.load(SAMPLE / "dwi.nii.gz")
DATA, AFFINE, MASK = np.asarray(SOURCE.dataobj), SOURCE.affine, load(SAMPLE / "mask.nii.gz")
PLAIN = gzip.decompress((SAMPLE / "dwi.nii.gz").read_bytes())
TABLES = "--bvals", SAMPLE / "dwi.bval", "--bvecs", SAMPLE / "dwi.bvec"


def with_header(body=PLAIN[348:], **fields):
    header = nib.Nifti1Header(PLAIN[:348])
    for name, value in fields.items():
        header[name] = value
    return header.binaryblock + body


def as_type(dtype, kind=nib.Nifti1Image, data=DATA):
    header = kind.header_class(endianness=">" if dtype[0] == ">" else "<")
    image = kind(data.astype(dtype), AFFINE, header)
    image.set_data_dtype(dtype)
    return image


def with_extension():
    image = as_type("i2")
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 1000))
    return image


SAME = {
    **{
        f"{t}.nii".replace(">", "big-"): as_type(t)
        for t in ("u2", "i4", "u4", "i8", "u8", "f4", "f8", ">i2", ">f4")
    },
    "two.nii.gz": as_type("i2", nib.Nifti2Image),
    "big-two.nii": as_type(">f8", nib.Nifti2Image),
    "pair.hdr": as_type("i2", nib.Nifti1Pair),
    "pair.img.gz": as_type("f4", nib.Nifti2Pair),
    "analyze.img": as_type("i2", nib.AnalyzeImage),
    "extension.nii.gz": with_extension(),
    "singleton.nii": as_type("i2", data=DATA[..., None, None]),
    "fifth-axis.nii": as_type("i2", data=DATA[..., None, :]),
    "tiny.nii": as_type("f8", data=DATA * 1e-7),
    "huge.nii": as_type("f8", data=DATA * 1e7),
    "slope-zero.nii": with_header(scl_slope=0, scl_inter=77),
    "slope-nan.nii": with_header(scl_slope=np.nan, scl_inter=np.nan),
    "scaled.nii": with_header(
        PLAIN[348:352] + (100 - 2 * DATA).tobytes("F"), scl_slope=-0.5, scl_inter=50
    ),
    "members.nii.gz": b"".join(
        gzip.compress(PLAIN[at : at + 9000]) for at in range(0, len(PLAIN), 9000)
    ),
    "padded.nii.gz": gzip.compress(PLAIN) + bytes(512),
    "not-really.nii.gz": PLAIN,
    "really.nii": gzip.compress(PLAIN),
    "スキャン é $(x).NII.GZ": gzip.compress(PLAIN),
}


def put(folder, name, content):
    if isinstance(content, bytes):
        (folder / name).write_bytes(content)
    else:
        content.to_filename(folder / name)
    return folder / name


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", SAME)
def test_the_same_result_as_the_clean_image(tmp_path, clean, name, masked):
    words = ["--mask", SAMPLE / "mask.nii.gz", "--jobs", 1] * masked
    found = Fit(tmp_path, put(tmp_path, name, SAME[name]), *TABLES, *words)
    inside = MASK > 0 if masked else ...
    np.testing.assert_allclose(found.tensor[inside], clean.tensor[inside], atol=1e-9)
    scale = {"tiny.nii": 1e-7, "huge.nii": 1e7}.get(name, 1)
    np.testing.assert_allclose(found["S0"][inside], scale * clean["S0"][inside], rtol=1e-5)


@pytest.mark.parametrize(
    ("fields", "warning"),
    [
        ({"sform_code": 0, "srow_x": 0, "srow_y": 0, "srow_z": 0}, ""),
        ({"srow_x": 0, "srow_y": 0, "srow_z": 0}, "sform is degenerate"),
        ({"qform_code": 0, "quatern_b": 7}, ""),
        ({"qoffset_x": 0, "sform_code": 4}, "disagree"),
    ],
)
def test_the_codes_are_honoured_and_kept(tmp_path, fields, warning):
    dwi = put(tmp_path, "dwi.nii", with_header(**fields))
    found = Fit(tmp_path, dwi, *TABLES, "--mask", SAMPLE / "mask.nii.gz")
    written = nib.load(found.path("V1"))
    np.testing.assert_allclose(written.affine, AFFINE, atol=1e-4)
    assert written.header["qform_code"] == fields.get("qform_code", 1)
    assert written.header["qoffset_x"] == fields.get("qoffset_x", AFFINE[0, 3])
    assert [warning in text for text in found.record["warnings"]] == [True] * bool(warning)


LOPSIDED = MASK * (np.indices(MASK.shape).T @ [1, 2, 3] < 45).T


@pytest.mark.parametrize(
    "mask",
    [
        nib.Nifti1Image(LOPSIDED, AFFINE).as_reoriented([[0, -1], [1, 1], [2, 1]]),
        nib.Nifti1Image(LOPSIDED, AFFINE).as_reoriented([[2, 1], [0, -1], [1, -1]]),
        nib.Nifti1Image(LOPSIDED[..., None] * 17, AFFINE),
        nib.Nifti1Image(np.where(LOPSIDED, 0.25, np.nan), AFFINE),
        nib.Nifti1Image(np.where(LOPSIDED, 2.0, -1), AFFINE + 1e-4 * np.eye(4, k=3)),
        nib.Nifti1Image(LOPSIDED, None),
    ],
)
def test_a_mask_is_lined_up_by_its_affine(tmp_path, mask):
    found = Fit(
        tmp_path, SAMPLE / "dwi.nii.gz", "-m", put(tmp_path, "m.nii.gz", mask), "--maps", "mask"
    )
    np.testing.assert_array_equal(found["mask"], LOPSIDED)


@pytest.mark.parametrize(
    ("mask", "affine", "parts"),
    [
        (MASK[1:], AFFINE, ["another grid", "13x16x12", "14x16x12"]),
        (MASK, AFFINE + 12 * np.eye(4, k=3), ["another grid", "origin (90.0", "origin (78.0"]),
        (MASK, AFFINE @ np.diag([1.1, 1, 1, 1]), ["another grid"]),
        (0 * MASK, AFFINE, ["mask is empty: 0 of 2,688"]),
        (DATA, AFFINE, ["13 volumes", "needs 1"]),
    ],
)
def test_bad_masks_are_refused(tmp_path, mask, affine, parts):
    message = refusal(tmp_path, SAMPLE / "dwi.nii.gz", "-m", save(tmp_path / "m.nii", mask, affine))
    assert [part for part in ["m.nii", *parts] if part not in message] == []


ZIPPED = gzip.compress(PLAIN)
REFUSED = {
    "a 3D image": as_type("i2", data=DATA[..., 0]),
    "a complex image": as_type("c8"),
    "an RGB image": nib.Nifti1Image(np.zeros((3, 3, 3), [(c, "u1") for c in "RGB"]), AFFINE),
    "more than four dimensions": as_type("i2", data=np.stack([DATA, DATA], axis=4)),
    "0 of 2,688 voxels have signal": as_type("i2", data=0 * DATA),
    "nothing could be fitted": as_type("f4", data=np.where(np.arange(13) > 4, np.nan, DATA)),
    "gzip file is truncated": ZIPPED[: len(ZIPPED) // 2],
    "truncated.": ZIPPED[:-4],
    "truncated in volume 12": gzip.compress(PLAIN[:-9]),
    "more than a file": PLAIN[:-9],
    "gzip file is corrupt": ZIPPED[:-8] + bytes(4) + ZIPPED[-4:],
    "corrupt": ZIPPED[:900] + bytes(64) + ZIPPED[964:],
    "Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n",
    "git-annex pointer": b"/annex/objects/MD5E-s1--0.nii.gz\n",
    "an MRtrix image": b"mrtrix image\ndim: 1,1\n",
    "a DICOM file": bytes(128) + b"DICM" + bytes(400),
    "the file is empty": b"",
    "not a NIfTI image": b"0 1000 1000",
    "header is corrupt": with_header(dim=[4, 14, -16, 12, 13, 1, 1, 1]),
    "unknown type 99": with_header(datatype=99),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_bad_images_are_refused_even_when_the_last_volumes_are_skipped(tmp_path, cause):
    message = refusal(
        tmp_path, put(tmp_path, "bad.nii.gz", REFUSED[cause]), *TABLES, "--exclude", "11,12"
    )
    assert cause in message
    assert "bad.nii.gz" in message


def test_missing_files_and_links(tmp_path, scan, clean):
    (tmp_path / "annexed.nii.gz").symlink_to("../.git/annex/objects/x/y.nii.gz")
    (tmp_path / "dangling.nii.gz").symlink_to("gone.nii.gz")
    (tmp_path / "linked.nii.gz").symlink_to(scan / "dwi.nii.gz")
    assert "datalad get" in refusal(tmp_path, tmp_path / "annexed.nii.gz", *TABLES)
    assert "dangling link to gone.nii.gz" in refusal(
        tmp_path, tmp_path / "dangling.nii.gz", *TABLES
    )
    assert "absent.nii: no such file" in refusal(tmp_path, tmp_path / "absent.nii", *TABLES)
    assert "absent.bval: no such file" in refusal(
        tmp_path, scan / "dwi.nii.gz", "--bvals", scan / "absent.bval"
    )
    assert "a folder" in refusal(tmp_path, scan, *TABLES)
    np.testing.assert_array_equal(
        Fit(tmp_path, tmp_path / "linked.nii.gz", *TABLES).tensor, clean.tensor
    )


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space")
@pytest.mark.parametrize(
    ("dim", "padding", "cause"),
    [
        ((30000, 30000, 30000, 13), 0, "beyond the limit of 2,147,483,648 voxels"),
        ((1200, 1200, 1200, 13), 0, "more than a file"),
        ((800, 800, 800, 13), 14_000_000, "and the limit here is 1.1 GB"),
        (None, 0, "limit of 4 MB"),
    ],
)
def test_enormous_claims_are_refused_under_a_memory_cap(tmp_path, scan, dim, padding, cause):
    words = ["--bvals", "/dev/zero"]
    if dim:
        words = []
        put(scan, "dwi.nii.gz", gzip.compress(with_header(dim=[4, *dim, 1, 1, 1])) + bytes(padding))
    done = run(
        *COMMAND, "fit", scan / "dwi.nii.gz", *words, "-o", tmp_path / "out" / "x", status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30)),
    )  # fmt: skip
    assert cause in done.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("background", [0, np.nan])
def test_without_a_mask_memory_follows_the_voxels_with_signal(tmp_path, background):
    data = np.full((40, 40, 40, 100), background, np.float32)
    data[:10, :10, :10], data[20, 20, 20, 50:], data[30, 30, 30, [0, 99]] = 5, 7, (-2, 3)
    image = open_image(save(tmp_path / "dwi.nii.gz", data), Notes())
    tracemalloc.start()
    index, samples = read_signal(image, np.arange(100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(index) == 1002
    np.testing.assert_array_equal(samples, data.reshape(-1, 100, order="F")[index].T)
    assert peak < data.nbytes / 6


def test_a_pair_without_its_other_half(tmp_path):
    shutil.move(put(tmp_path, "dwi.img", SAME["pair.hdr"]), tmp_path / "elsewhere")
    assert "dwi.img: no such file" in refusal(tmp_path, tmp_path / "dwi.hdr", *TABLES)
