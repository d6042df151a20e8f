"""Several series joined into one scan, and repetitions in the fifth dimension."""

import json

import known_tensor as known
import nibabel as nib
import numpy as np
import pytest
from known_tensor import BVALS, DATA, DIRECTIONS, assert_true_tensors, fit_in_world, write_nifti
from scipy import ndimage
from support import REAL, cli, needs, needs_real_scans, refusal, run, write_scan

from dtifit_psd.notes import Notes
from dtifit_psd.phantom import gradient_scheme
from dtifit_psd.pipeline.loading import load_voxels
from dtifit_psd.pipeline.request import Inputs, Series
from dtifit_psd.pipeline.scan import open_scan

FIRST, SECOND = [0, *range(2, 8)], [1, *range(8, 14)]


@pytest.fixture
def first(tmp_path):
    return write_nifti(tmp_path / "first", volumes=FIRST)


@pytest.fixture
def second(tmp_path):
    return write_nifti(tmp_path / "second", volumes=SECOND)


def test_series_with_their_own_tables(tmp_path, first, second):
    nib.Nifti1Image(known.MASK.astype("u1"), known.AFFINE).to_filename(tmp_path / "mask.nii")
    found = fit_in_world(tmp_path, first, second, "--mask", tmp_path / "mask.nii", "--exclude", 9)
    assert_true_tensors(found, known.MASK)
    assert found.record["volumes_used"] == [n for n in range(14) if n != 9]
    assert json.loads(cli("check", first, second, "--json").stdout)["shape"] == [6, 5, 4, 14]


def test_series_of_other_types_scales_and_axes(tmp_path, first):
    image = nib.Nifti1Image(DATA[..., SECOND], known.AFFINE).as_reoriented(
        [[1, -1], [2, 1], [0, 1]]
    )
    image.set_data_dtype("i2")
    second = write_nifti(tmp_path / "second", affine=image.affine, volumes=SECOND)
    image.to_filename(second)
    assert nib.load(second).dataobj.slope != 1
    assert_true_tensors(fit_in_world(tmp_path, first, second), atol=5e-7)


@needs("mrconvert")
def test_series_of_other_formats(tmp_path, first, second):
    tables = "-fslgrad", tmp_path / "second.bvec", tmp_path / "second.bval"
    run("mrconvert", second, tmp_path / "other.mif", *tables, "-strides", "-3,2,4,1")
    assert_true_tensors(fit_in_world(tmp_path, first, tmp_path / "other.mif"))
    assert_true_tensors(fit_in_world(tmp_path, tmp_path / "other.mif", first))


def test_a_single_reference_volume_is_a_series(tmp_path):
    reference = write_nifti(tmp_path / "b0", volumes=[0])
    nib.Nifti1Image(DATA[..., 0], known.AFFINE).to_filename(reference)
    weighted = write_nifti(tmp_path / "dwi", volumes=slice(2, None))
    assert_true_tensors(fit_in_world(tmp_path, reference, weighted))


def test_one_table_may_cover_all_the_series(tmp_path, first, second):
    np.savetxt(tmp_path / "all", np.c_[DIRECTIONS, BVALS][FIRST + SECOND])
    assert_true_tensors(fit_in_world(tmp_path, first, second, "--grad", tmp_path / "all"))


def test_each_table_must_fit_its_own_series(tmp_path, first, second):
    write_nifti(tmp_path / "first", volumes=[*FIRST, 0], tables=False)
    assert "--exclude 7" in refusal(tmp_path, first, second)
    assert_true_tensors(fit_in_world(tmp_path, first, second, "--exclude", 7))
    write_nifti(tmp_path / "second", volumes=SECOND[:-1], tables=False)
    assert "second.nii.gz has 6 volumes" in refusal(tmp_path, first, second, "--exclude", 7)


def test_other_grids_and_units_are_refused(tmp_path, first, second):
    np.savetxt(tmp_path / "second.bval", BVALS[SECOND] / 1000)
    assert "units seem to differ" in refusal(tmp_path, first, second)
    write_nifti(tmp_path / "second", affine=known.AFFINE + np.eye(4, k=3), volumes=SECOND)
    assert "cannot be joined" in refusal(tmp_path, first, second)


def test_repetitions_need_a_table_that_covers_them(tmp_path):
    dwi = write_nifti(tmp_path / "dwi", DATA.reshape(*known.SHAPE, 7, 2, order="F"))
    assert_true_tensors(fit_in_world(tmp_path, dwi))
    write_nifti(tmp_path / "half", volumes=FIRST)
    tables = "--bvals", tmp_path / "half.bval", "--bvecs", tmp_path / "half.bvec"
    assert "give a table of all 14" in refusal(tmp_path, dwi, *tables)


def reference_warnings(folder, *references, affine=known.AFFINE):
    bvals, bvecs = gradient_scheme({0: 1, 1000: 6})
    paths = [
        write_scan(
            folder / str(n), np.multiply.outer(v, np.exp(-bvals / 1e3)), bvals, bvecs, affine
        )
        for n, v in enumerate(references)
    ]
    scan = open_scan(Inputs(paths[0], more_series=tuple(map(Series, paths[1:]))), Notes())
    load_voxels(scan, 1, lambda count: None)
    return scan.notes.warnings


def head(seed, shift=0.0, degrees=0.0):
    x, y, z = np.ogrid[-20:20, -20:20, -8:8]
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40, 16)), 2)
    volume = ((x / 14) ** 2 + (y / 16) ** 2 + (z / 7) ** 2 < 1) * (1000 + 3000 * texture)
    volume = ndimage.shift(ndimage.rotate(volume, degrees, reshape=False), (0, shift, 0), order=1)
    return np.abs(volume + np.random.default_rng(seed).normal(0, 40, volume.shape))


def test_references_that_differ_in_brightness_or_position(tmp_path):
    assert reference_warnings(tmp_path, head(1), 1.02 * head(2, shift=0.2)) == []
    (brighter,) = reference_warnings(tmp_path, head(1), head(2), 1.1 * head(3))
    assert "2/dwi.nii.gz: its reference is 1.10 times as bright" in brighter
    (shifted,) = reference_warnings(tmp_path, head(1), head(2, shift=3))
    assert float(shifted.split("by about ")[1].split()[0]) == pytest.approx(7.5, abs=0.15)
    (turned,) = reference_warnings(tmp_path, head(1), head(2, degrees=8))
    assert "differs in position" in turned
    squeezed = ndimage.zoom(np.pad(head(2), ((0, 0), (5, 5), (0, 0))), (1, 0.8, 1), order=1)
    assert "not rigid" in reference_warnings(tmp_path, head(1), squeezed)[-1]


@pytest.mark.parametrize("shape", [(10, 10, 6), (12, 12, 1), (1, 1, 1)])
@pytest.mark.parametrize("noise", [0, 20])
def test_featureless_references_have_not_moved(tmp_path, shape, noise):
    volumes = np.random.default_rng(0).normal(1000, noise, (2, *shape))
    assert reference_warnings(tmp_path, *volumes) == []


@needs_real_scans
def test_two_real_nrrd_series_match_their_joined_twin(tmp_path):
    folder = REAL / "vt_dki_nrrd"
    found = fit_in_world(tmp_path, *sorted(folder.glob("*.nrrd")))
    expected = fit_in_world(tmp_path, folder / "dwi.nii.gz")
    assert expected["tensor"].any()
    assert (np.abs(found["tensor"] - expected["tensor"]).max(axis=3) > 2e-6).mean() < 1e-3
