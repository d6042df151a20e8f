"""`dtifit_psd.fit` on paths and images, its further maps, and saving its result."""

import json
import pickle

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from support import SAMPLE, Fit, arrays, load, noisy_voxels, write_scan

from dtifit_psd import DtifitError, InputError, InputWarning, fit

DWI, MASK = SAMPLE / "dwi.nii.gz", SAMPLE / "mask.nii.gz"
DATA, BVALS, BVECS = arrays(SAMPLE)
INSIDE = load(MASK) > 0
TABLE = gradient_table(BVALS, bvecs=BVECS.T)
FILES = SAMPLE / "dwi.bval", str(SAMPLE / "dwi.bvec")


def in_memory(path):
    return nib.Nifti1Image(load(path), nib.load(path).affine)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit(DWI, mask=MASK),
        lambda: fit(str(DWI), *FILES, str(MASK)),
        lambda: fit(DWI, BVALS, BVECS, INSIDE, weights=np.ones(13)),
        lambda: fit(nib.load(DWI), mask=nib.as_closest_canonical(nib.load(MASK))),
        lambda: fit(in_memory(DWI), TABLE, in_memory(MASK)),
        lambda: fit(DATA, TABLE, INSIDE),
        lambda: fit(DATA, *FILES, MASK),
    ],
)
def test_every_way_to_give_a_scan_gives_the_same_tensors(call):
    np.testing.assert_allclose(call().tensor, fit(DATA, BVALS, BVECS, INSIDE).tensor, atol=1e-10)


def test_series_are_joined(tmp_path):
    parts = {"a": slice(0, 8), "b": slice(8, 13)}
    paths = [
        write_scan(tmp_path / n, DATA[..., v], BVALS[v], BVECS[:, v]) for n, v in parts.items()
    ]
    whole = fit(DWI).tensor
    np.testing.assert_allclose(fit(paths).tensor, whole, atol=1e-12)
    tables = [word for path in paths for word in ("--bvecs", path.with_name("dwi.bvec"))]
    found = Fit(tmp_path, "--bvals", *paths, *tables)
    np.testing.assert_allclose(found.tensor, whole, atol=1e-9)
    assert [series["volumes"] for series in found.record["series"]] == [8, 5]


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
def test_the_automatic_mask_is_the_commands(tmp_path):
    expected = Fit(tmp_path, DWI, "--mask", "auto", "--maps", "mask")["mask"] > 0
    np.testing.assert_array_equal(fit(DWI, mask="auto").map("mask"), expected)
    np.testing.assert_array_equal(fit(DATA, TABLE, "auto", voxel_size=12).status > 0, expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "robust"}, ["--method", "robust"]),
        ({"denoise": "local"}, ["--denoise", "local"]),
    ],
)
def test_a_saved_result_is_the_commands_files(tmp_path, options, words):
    found = Fit(tmp_path, DWI, "-m", MASK, "--maps", "all", "--tensor-format", "mrtrix", *words)
    result = fit(DWI, mask=MASK, **options)
    paths = result.save(tmp_path / "saved/dti", "all", tensor_format="mrtrix")
    assert sorted(path.name for path in paths) == sorted(
        p.name for p in found.prefix.parent.iterdir()
    )
    for path in paths[:-1]:
        assert path.read_bytes() == found.prefix.with_name(path.name).read_bytes(), path.name
    record = json.loads(paths[-1].read_text())
    assert all(record[key] == found.record[key] for key in ("settings", "voxels", "inputs"))
    with pytest.raises(DtifitError, match="already exist"):
        result.save(tmp_path / "saved/dti")


def test_an_arrays_result_is_saved_on_a_given_grid(tmp_path, clean):
    result = fit(DATA, BVALS, BVECS)
    with pytest.raises(InputError, match="like"):
        result.save(tmp_path / "dti")
    fa, _ = result.save(tmp_path / "dti", ["FA"], like=MASK)
    np.testing.assert_array_equal(load(fa), clean["FA"])
    np.testing.assert_array_equal(nib.load(fa).affine, nib.load(DWI).affine)
    with pytest.raises(InputError, match="the data's grid"):
        fit(DATA[1:], BVALS, BVECS).save(tmp_path / "other", like=MASK)


def test_further_maps_are_the_commands_and_survive_pickling(tmp_path):
    found = Fit(tmp_path, DWI, "-m", MASK, "--maps", "all")
    result = pickle.loads(pickle.dumps(fit(DATA, BVALS, BVECS, INSIDE, voxel_size=12)))
    for name in ("implausible", "noise", "SNR", "FA_sd", "MD_sd", "AD_sd", "RD_sd", "V1_cone"):
        np.testing.assert_allclose(getattr(result, name.lower()), found[name], rtol=1e-4)
    np.testing.assert_allclose(result.map("predicted"), found["predicted"], rtol=1e-5)
    assert result.mk is None


def test_maps_that_seven_volumes_cannot_give(tmp_path):
    result = fit(*noisy_voxels(5, 5, shells={0: 1, 1000: 6}, eigenvalues=(1e-3,) * 3)[:3])
    with pytest.warns(InputWarning, match="noise cannot be estimated"):
        assert result.fa_sd is None
    with pytest.raises(InputError, match="noise cannot be estimated"):
        result.map("noise")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(DATA), "bvals is missing"),
        (lambda: fit("absent.nii.gz"), "no such file"),
        (lambda: fit(DATA, TABLE, INSIDE, INSIDE), "only the mask"),
        (lambda: fit(DATA, TABLE, voxel_size=(1, 0, 1)), "voxel_size"),
        (lambda: fit(DATA[0], TABLE, "auto"), "3D volumes"),
        (lambda: fit(DWI, mask=INSIDE[1:]), "mask"),
        (lambda: fit(DATA, grad="dwi.b"), "world axes"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(InputError, match=words):
        call()
