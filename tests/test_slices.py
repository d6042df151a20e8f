"""Which slices are blamed for the residuals, and whether the advice then helps."""

import re

import nibabel as nib
import numpy as np
import pytest
from support import REAL, Fit, arrays, needs_real_scans, save, write_scan

from dtifit_psd.phantom import Phantom, gradient_scheme, rician


def head(shells, snr=30):
    """Tissue with a slow compartment, which no tensor fits on several shells."""
    mask, tensors = Phantom(shape=(28, 32, 20)).anatomy()
    bvals, bvecs = gradient_scheme(shells)
    decay = bvals * np.einsum("ni,vij,nj->vn", bvecs, tensors, bvecs)
    data = np.zeros((*mask.shape, len(bvals)), np.float32)
    data[mask] = 600 * np.exp(-1.6 * decay) + 400 * np.exp(-0.25 * decay)
    return rician(data, 1000 / snr, np.random.default_rng(0)), bvals, bvecs


def blame(folder, dwi, *words):
    """The sentence about slices, if there is one, and the fit."""
    found = Fit(folder, dwi, "--report", "--maps", "FA", *words)
    said = [text for text in found.record["quality"]["concerns"] if "differs from the fit" in text]
    return "".join(said), found


def test_only_spoilt_volumes_are_named_and_each_piece_of_advice_helps(tmp_path):
    data, bvals, bvecs = head({0: 2, 1000: 24})
    truth = Fit(tmp_path, write_scan(tmp_path, data, bvals, bvecs), "--maps", "FA")["FA"]
    data[:, :, 10, 5] *= 0.1
    data[:, :, 10, 17] *= 0.5
    data[:, :, 7, 5] *= 0.6
    dwi = write_scan(tmp_path, data, bvals, bvecs)
    said, plain = blame(tmp_path, dwi, "--exclude", "3")
    assert "3 slices of volumes 5, 17, most in slice 10 of volume 5 (-90%)" in said
    assert said.endswith("Try --method robust, or pass --exclude 3,5,17")

    def error(found):
        return np.abs(found["FA"] - truth)[8:20, 8:24, 10].mean()

    for advice in re.findall(r"(--\w+) ([\w,]*\w)", said):
        again, better = blame(tmp_path, dwi, *advice)
        assert error(better) < error(plain) / 3
        assert "Try" not in again


def test_the_misfit_on_several_shells_is_not_dropout_and_does_not_hide_it(tmp_path):
    data, bvals, bvecs = head({0: 3, 500: 6, 1000: 16, 3000: 20, 6000: 20})
    assert blame(tmp_path, write_scan(tmp_path, data, bvals, bvecs))[0] == ""
    data[:, :, 9, 30] *= 0.6
    assert "1 slice of volume 30," in blame(tmp_path, write_scan(tmp_path, data, bvals, bvecs))[0]


def test_the_darker_of_two_references_is_blamed_and_robust_is_not_advised(tmp_path):
    data, bvals, bvecs = head({0: 2, 1000: 18})
    data[:, :, 9, 1] *= 0.5
    said, _ = blame(tmp_path, write_scan(tmp_path, data, bvals, bvecs))
    assert "1 slice of volume 1," in said
    assert said.endswith("Try --exclude 1")


def test_a_slice_that_has_no_weight_is_not_blamed(tmp_path):
    data, bvals, bvecs = head({0: 2, 1000: 18})
    data[:, :, 9, 6] *= 0.3
    outliers = np.zeros((20, 20), int)
    outliers[6, 9] = 1
    np.savetxt(tmp_path / "outliers.txt", outliers, "%d", header="One row per scan", comments="")
    dwi = write_scan(tmp_path, data, bvals, bvecs)
    assert blame(tmp_path, dwi, "--weights", tmp_path / "outliers.txt")[0] == ""


@pytest.mark.parametrize("shells", [{0: 1, 1000: 12}, {0: 3, 1000: 16, 2500: 20}])
@pytest.mark.parametrize("slices", [[10], [10, 11]])
def test_a_hole_in_a_slice_is_blamed_on_its_own_volume(tmp_path, shells, slices):
    data, bvals, bvecs = head(shells)
    data[10:17, 12:19, slices, 7] *= 0.25
    said, _ = blame(tmp_path, write_scan(tmp_path, data, bvals, bvecs))
    assert re.search(rf"{len(slices)} slices? of volume 7, most in part of slice 1[01] ", said)


def test_a_bright_patch_and_a_patch_without_weight_are_no_holes(tmp_path):
    data, bvals, bvecs = head({0: 1, 1000: 12})
    data[10:17, 12:19, 6, 3] *= 2.2
    data[10:17, 12:19, 12, 7] *= 0.2
    weights = np.ones_like(data)
    weights[10:17, 12:19, 12, 7] = 0
    dwi = write_scan(tmp_path, data, bvals, bvecs)
    assert "part of" not in blame(tmp_path, dwi, "--weights", save(tmp_path / "w.nii", weights))[0]


@needs_real_scans
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("canon61_sag_all", "part of slice 25 of volume 4 "),
        ("prisma_pitch", None),
        ("philips_bangalore", None),  # the head moves, which empties patches at its edge
        ("slicer_451_nhdr", None),
        ("vt_dki_nrrd", None),
        ("dib_liquid_crystal", None),
    ],
)
def test_real_scans(tmp_path, name, expected):
    said, _ = blame(tmp_path, REAL / name / "dwi.nii.gz")
    assert expected in said if expected else said == ""


@needs_real_scans
def test_a_hole_is_found_in_a_head_that_moves(tmp_path):
    scan = nib.load(REAL / "philips_bangalore" / "dwi.nii.gz")
    data, bvals, bvecs = arrays(REAL / "philips_bangalore")
    data[54:72, 50:68, 36, 20] *= 0.25
    dwi = write_scan(tmp_path, data, bvals, bvecs, scan.affine)
    said, _ = blame(tmp_path, dwi, "--mask", REAL / "philips_bangalore" / "mask.nii.gz")
    assert "1 slice of volume 20, most in part of slice 36 " in said
