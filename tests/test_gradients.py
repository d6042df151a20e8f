"""What a table means: each is fitted as the clean one, fitted with a warning, or refused."""

import shutil

import numpy as np
import pytest
from scipy.linalg import block_diag, polar
from support import SAMPLE, Fit, arrays, refusal, signal_of, write_scan

from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.phantom import gradient_scheme, spread_directions

DATA, BVALS, BVECS = arrays(SAMPLE)
TENSOR = np.diag([1.5e-3, 5e-4, 3e-4])


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("bvals", "bvecs", "words", "warning"),
    [
        (BVALS[:, None], BVECS.T, [], None),
        (BVALS, changed(BVECS, (..., 0), np.nan), [], None),
        (BVALS, BVECS * 1.005, [], None),
        (BVALS, BVECS * 0.96, [], "normalised"),
        (BVALS, BVECS * 2, ["--bvec-norm", "ignore"], "normalised"),
        (BVALS * 4, BVECS / 2, ["--bvec-norm", "scale-b"], None),
        (BVALS / 1e3, BVECS, [], "read as ms/um2"),
        (BVALS * 1e6, BVECS, [], "read as s/m2"),
        (BVALS / 1e3, BVECS, ["--b-units", "ms/µm²"], None),
        (BVALS, BVECS * [[1], [-1], [1]], ["--flip", "y"], None),
        (BVALS, BVECS * [[-1], [1], [-1]], ["--flip", "x", "--flip", "Z"], None),
        (changed(BVALS, 0, 1.25), BVECS, [], None),
    ],
)
def test_the_same_result_as_the_clean_table(tmp_path, clean, bvals, bvecs, words, warning):
    found = Fit(tmp_path, write_scan(tmp_path, DATA, bvals, bvecs), *words)
    np.testing.assert_allclose(found.tensor, clean.tensor, atol=1e-7)
    assert len(found.record["warnings"]) == bool(warning)
    if warning:
        assert warning in found.said
        assert warning in found.record["repairs"][0]


def test_b_units_overrides_the_guess(tmp_path):
    dwi = write_scan(tmp_path, DATA, BVALS / 1e3, BVECS)
    assert "none of the volumes used has b above 50" in refusal(tmp_path, dwi, "--b-units", "s/mm2")


def test_a_trace_volume_is_left_out_and_never_taken_for_a_reference(tmp_path, clean):
    data = np.insert(DATA, 5, DATA[..., 1:].mean(axis=3), axis=3)
    dwi = write_scan(tmp_path, data, np.insert(BVALS, 5, 1000), np.insert(BVECS, 5, 0, axis=1))
    found = Fit(tmp_path, dwi)
    np.testing.assert_array_equal(found.tensor, clean.tensor)
    assert "left out volume 5" in found.said
    assert found.record["volumes_used"] == [n for n in range(14) if n != 5]


def test_a_short_table_is_accepted_only_for_the_last_volume(tmp_path, clean):
    dwi = write_scan(tmp_path, DATA[..., [*range(13), 1]], BVALS, BVECS)
    for words in ([], ["--exclude", 3]):
        message = refusal(tmp_path, dwi, *words)
        assert all(
            part in message
            for part in ("14 volumes", "13 b-values", "13 directions", "--exclude 13")
        )
    np.testing.assert_array_equal(Fit(tmp_path, dwi, "--exclude", 13).tensor, clean.tensor)


def noiseless_scan(folder, bvals, bvecs):
    return write_scan(folder, np.tile(signal_of(TENSOR, bvals, bvecs), (2, 2, 2, 1)), bvals, bvecs)


@pytest.mark.parametrize(
    ("shells", "s0"),
    [({low: 2, 1000: 12}, s0) for low in (1.25, 10) for s0 in ("fit", "measured")]
    + [({60: 1, 1000: 12}, "fit"), ({700: 9, 1400: 12}, "fit")],
)
def test_low_b_values_are_fitted_at_their_true_value(tmp_path, shells, s0):
    found = Fit(tmp_path, noiseless_scan(tmp_path, *gradient_scheme(shells)), "--s0", s0)
    np.testing.assert_allclose(
        found.tensor[0, 0, 0], TENSOR, atol=2e-8 if s0 == "measured" else 1e-9
    )


@pytest.mark.parametrize(
    ("words", "used"),
    [
        ([], range(25)),
        (["--bmax", 1000], range(9)),
        (["--shells", "0,2000"], [0, *range(9, 17)]),
        (["--shells", "0, 1000", "--exclude", "3", "--exclude", "5"], [0, 1, 2, 4, 6, 7, 8]),
    ],
)
def test_choosing_volumes_and_the_warning_about_high_shells(tmp_path, words, used):
    bvals, bvecs = gradient_scheme({5: 1, 1000: 8, 2000: 8, 3000: 8})
    found = Fit(
        tmp_path, noiseless_scan(tmp_path, bvals * np.resize([1, 1.01, 0.99], 25), bvecs), *words
    )
    assert found.record["volumes_used"] == list(used)
    assert ("biases MD downwards. Consider --bmax 1000" in found.said) == (not words)


def test_a_poorly_spread_table_gets_a_warning(tmp_path):
    bvecs = spread_directions(12) * [1, 1, 0.15]
    bvecs = np.vstack([np.zeros(3), bvecs / np.linalg.norm(bvecs, axis=1, keepdims=True)])
    assert (
        "poorly spread (condition number"
        in Fit(tmp_path, noiseless_scan(tmp_path, BVALS, bvecs)).said
    )


def circle(height):
    """Twelve directions on a tilted plane or cone, rounded so that they seem to have full rank."""
    angle = np.arange(13) * 0.7
    flat = np.array([np.cos(angle), np.sin(angle), np.full(13, height)]) / np.hypot(1, height)
    return (np.linalg.qr(np.arange(9).reshape(3, 3) ** 2 + np.eye(3))[0] @ flat).round(2)


@pytest.mark.parametrize(
    ("bvals", "bvecs", "words", "parts"),
    [
        (BVALS[:-2], BVECS[:, :-1], [], ["13 volumes", "11 b-values", "12 directions"]),
        (BVALS, BVECS * 0.7, [], ["--bvec-norm ignore", "scale-b"]),
        (BVALS, circle(0), [], ["six independent directions"]),
        (BVALS, circle(0.8), [], ["six independent directions"]),
        (BVALS, BVECS[:, np.resize([1, 2, 3, 4, 5], 13)], [], ["six independent directions"]),
        (BVALS, 0 * BVECS, [], ["all directions are zero"]),
        (np.linspace(990, 1010, 13), spread_directions(13), [], ["no reference volume"]),
        (0 * BVALS, BVECS, [], ["b above 50"]),
        (changed(BVALS, 4, np.nan), BVECS, [], ["dwi.bval", "volume 4"]),
        (changed(BVALS, 6, -1000), BVECS, [], ["dwi.bval", "volume 6"]),
        (changed(BVALS, 6, 500_000), BVECS, [], ["beyond any scanner"]),
        (BVALS, changed(BVECS, (1, 8), np.nan), [], ["dwi.bvec", "volume 8"]),
        (BVECS, BVALS, [], ["swapped"]),
        (BVALS, np.vstack([BVECS, BVALS]).T, [], ["--grad"]),
        (BVALS, BVECS, ["--shells", "0,2000"], ["b=2000", "12 at b=1000"]),
        (BVALS, BVECS, ["--exclude", "-1"], ["numbered 0 to 12"]),
        (np.resize([500, 1000], 13), spread_directions(13), ["--s0", "measured"], ["--s0 fit"]),
    ],
)
def test_refusals_name_the_cause(tmp_path, bvals, bvecs, words, parts):
    message = refusal(tmp_path, write_scan(tmp_path, DATA, bvals, bvecs), *words)
    assert [part for part in parts if part not in message] == []


def test_an_image_given_as_a_table(tmp_path):
    assert "an image, not a text table" in refusal(
        tmp_path, SAMPLE / "dwi.nii.gz", "--bvals", SAMPLE / "mask.nii.gz"
    )


@pytest.mark.parametrize("pattern", ["dwi.{}s", "{}s"])
def test_tables_are_found_under_their_other_names(tmp_path, scan, clean, pattern):
    for kind in ("bval", "bvec"):
        shutil.move(scan / f"dwi.{kind}", scan / pattern.format(kind))
    np.testing.assert_array_equal(
        Fit(tmp_path, "--bvals", "--bvecs", scan / "dwi.nii.gz").tensor, clean.tensor
    )
    (scan / pattern.format("bvec")).unlink()
    assert "found no bvecs beside it" in refusal(tmp_path, scan / "dwi.nii.gz")


def test_the_world_frame_of_a_sheared_grid_does_not_depend_on_its_voxel_sizes():
    axes = np.array([[-1, 0, 0], [0, 1, 0.3], [0, 0, 1]])
    axes /= np.linalg.norm(axes, axis=0)
    found = from_bvec_frame("world", block_diag(axes * [1, 1, 5], 1))
    np.testing.assert_allclose(found, polar(axes)[0], atol=1e-12)
