"""--align undoes known motion and eddy currents, with every other option, and does no harm."""

import json
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from support import REAL, cli, load, needs, needs_real_scans, run, write_scan

import dtifit_psd
from dtifit_psd.alignment.poses import homogeneous, scaling
from dtifit_psd.imaging.resampling import Warp
from dtifit_psd.phantom import S0, WIDTH, Phantom, gradient_scheme

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
MOVING = Phantom((40, 46, 34), {0: 2, 1000: 18}, snr=30, motion=2)
SIZE = WIDTH / MOVING.shape[0]
HEAD = MOVING.anatomy()[0]
INSIDE = ndimage.binary_erosion(HEAD, iterations=2)


def samples(phantom):
    return np.stack(list(phantom.volumes()), axis=-1).astype(np.float32)


def fit(phantom, data=None, align=True, **options):
    data = samples(phantom) if data is None else data
    scheme = gradient_scheme(phantom.shells)
    return dtifit_psd.fit(data, *scheme, align=align, voxel_size=SIZE, **options)


@cache
def aligned():
    return fit(MOVING, mask=HEAD)


def mm_left(result, phantom):
    """Each used volume's mean distance from its true place, over the head."""
    voxels = homogeneous(np.argwhere(HEAD)[::50].T)
    true = np.array([(np.linalg.inv(back) @ voxels - voxels)[:3] for _, back in phantom.poses()])
    found = result.origin.source.scan.alignment.poses.displacements(SIZE * voxels[:3])
    return np.linalg.norm(found - SIZE * true[result.volumes_used], axis=1).mean(axis=1)


def tensor_error(result):
    return np.linalg.norm(result.tensor[HEAD] - MOVING.anatomy()[1], axis=(1, 2))[
        INSIDE[HEAD]
    ].mean()


def test_the_tensors_come_near_those_of_a_head_that_kept_still():
    assert mm_left(aligned(), MOVING).mean() < 0.45
    assert aligned().alignment["phase_axis"] == "j"
    assert aligned().warnings == []
    unaligned = fit(MOVING, align=False, mask=HEAD)
    assert tensor_error(aligned()) < 0.55 * tensor_error(unaligned)


def test_directions_turn_with_the_head():
    bvecs = gradient_scheme(MOVING.shells)[1]
    seen = np.array([g @ turn for g, (turn, _) in zip(bvecs, MOVING.poses(), strict=True)])
    error = np.linalg.norm(aligned().alignment["bvecs"] - seen, axis=1).mean()
    assert error < 0.3 * np.linalg.norm(bvecs - seen, axis=1).mean()


@pytest.mark.parametrize(
    "shells",
    [
        {0: 1, 1000: 6},
        {0: 5, 700: 12, 2000: 20},
        {0: 1, 300: 3, 600: 6, 900: 4, 1200: 3, 1500: 12, 1800: 12},
    ],
    ids=["six directions", "two shells", "a grid"],
)
def test_any_scheme(shells):
    phantom = replace(MOVING, shells=shells)
    assert mm_left(fit(phantom, mask=HEAD), phantom).mean() < 0.7


def test_results_do_not_depend_on_the_cores():
    np.testing.assert_array_equal(fit(MOVING, mask=HEAD, jobs=3).tensor, aligned().tensor)


def test_dropout_does_not_drag_a_volume():
    data = samples(MOVING)
    data[:, :, 18:30:2, 7] *= 0.1
    assert mm_left(fit(MOVING, data, mask=HEAD, method="robust"), MOVING)[7] < 0.7


def test_a_weight_of_zero_is_an_exclusion_and_weights_move_with_their_samples():
    data, weights = samples(MOVING), np.ones((*MOVING.shape, 20), np.float32)
    data[..., 5], weights[..., 5] = 1e4, 0
    excluded = fit(MOVING, data, mask=HEAD, exclude=5)
    weighted = fit(MOVING, data, mask=HEAD, weights=weights)
    np.testing.assert_allclose(weighted.tensor[INSIDE], excluded.tensor[INSIDE], atol=1e-7)
    assert np.isnan(excluded.alignment["motion"]["trans_x"][5])
    data[:, :, 15:18, 12], weights[:, :, 15:18, 12] = 1e4, 0
    assert tensor_error(fit(MOVING, data, mask=HEAD, weights=weights)) < 1.1 * tensor_error(
        excluded
    )


def test_fill_and_wrapped_integers_are_mended_before_they_can_spread():
    data = samples(MOVING) * 32
    expected = tensor_error(fit(MOVING, data, mask=HEAD))
    data[12:28, 12:30, 14:20, 9] = 0
    result = fit(MOVING, data.astype(np.uint16).view(np.int16), mask=HEAD)
    assert ["wrap-around" in text for text in result.warnings] == [True]
    assert tensor_error(result) < 1.05 * expected


def test_a_blank_volume_is_named():
    data = samples(MOVING)
    data[..., 9] = 0
    (warning,) = fit(MOVING, data, mask=HEAD).warnings
    assert "zero in volume 9" in warning


def test_an_empty_background_raises_no_alarm():
    data = samples(MOVING)
    assert fit(MOVING, data * (data > 60)).warnings == []


def test_a_still_scan_is_not_resampled():
    still = replace(MOVING, motion=0)
    result = fit(still, mask=HEAD)
    assert (result.alignment["outcome"], result.warnings) == ("still", [])
    np.testing.assert_array_equal(result.tensor, fit(still, align=False, mask=HEAD).tensor)


@pytest.mark.parametrize("fault", ["3 slices", "too little structure"])
def test_where_it_cannot_work_it_says_why_and_changes_nothing(fault):
    data = samples(MOVING)[:, :, 15:18] if "slices" in fault else samples(replace(MOVING, snr=0.1))
    result = fit(MOVING, data)
    assert [text for text in result.warnings if "without aligning" in text and fault in text]
    np.testing.assert_array_equal(result.tensor, fit(MOVING, data, align=False).tensor)


def test_a_head_that_leaves_the_view_loses_samples_without_alarm():
    result = fit(MOVING, samples(MOVING)[:, :, 8:-8], mask=HEAD[:, :, 8:-8])
    replaced = dtifit_psd.Status.SAMPLES_REPLACED.is_set(result.status)
    assert replaced[:, :, [0, -1]].sum() > 100 > replaced[:, :, 4:-4].sum()
    assert result.warnings == []


def test_noise_and_error_bars_allow_for_the_smoothing():
    fits = [fit(replace(MOVING, snr=snr), mask=HEAD) for snr in (30, 1e4)]
    tensors = np.zeros((*HEAD.shape, 3, 3))
    tensors[HEAD] = MOVING.anatomy()[1]
    grey = ndimage.binary_erosion(tensors[..., 0, 0] == 0.85e-3, iterations=2)
    assert np.median(fits[0].noise[grey]) == pytest.approx(S0 / 30, rel=0.06)
    scatter = np.std((fits[0].md - fits[1].md)[grey])
    assert np.median(fits[0].md_sd[grey]) == pytest.approx(scatter, rel=0.1)


def test_the_files(tmp_path):
    MOVING.write(tmp_path)
    words = tmp_path / "dwi.nii.gz", "-m", tmp_path / "mask.nii.gz", "--report"
    raw = cli("fit", *words, "-o", tmp_path / "raw").stderr
    assert "--align" in raw
    said = cli("fit", *words, "--align", "--maps", "default,aligned", "-o", tmp_path / "a").stderr
    record = json.loads((tmp_path / "a_fit.json").read_text())
    assert "Aligned" in said and record["quality"]["verdict"] == "good"
    motion = np.genfromtxt(tmp_path / "a_motion.tsv", names=True, missing_values="n/a")
    steps = np.abs(np.diff([motion[name] for name in motion.dtype.names[:6]]))
    expected = steps[:3].sum(axis=0) + 50 * steps[3:].sum(axis=0)
    np.testing.assert_allclose(motion["framewise_displacement"][1:], expected, atol=1e-4)
    assert motion["framewise_displacement"][1:].argmax() == 9
    # The phantom's x axis points left, and at volume 10 it jumps by 2, -3 and 2 mm.
    jump = [motion[f"trans_{axis}"][10] - motion[f"trans_{axis}"][9] for axis in "xyz"]
    np.testing.assert_allclose(jump, (-2, -3, 2), atol=0.9)
    again = dtifit_psd.fit(tmp_path / "a_aligned.nii.gz", mask=HEAD)
    np.testing.assert_allclose(again.fa[INSIDE], load(tmp_path / "a_FA.nii.gz")[INSIDE], atol=1e-4)


def test_any_storage_order_gives_the_same_movement(tmp_path):
    MOVING.write(tmp_path)
    image, (bvals, bvecs) = nib.load(tmp_path / "dwi.nii.gz"), gradient_scheme(MOVING.shells)
    sagittal = image.as_reoriented([[2, 1], [0, 1], [1, -1]])
    assert np.linalg.det(sagittal.affine) > 0
    turned = bvecs[:, [1, 2, 0]] * [-1, -1, 1]
    write_scan(tmp_path / "other", sagittal.get_fdata(), bvals, turned.T, sagittal.affine)
    first, other = (
        dtifit_psd.fit(folder / "dwi.nii.gz", align=True).alignment
        for folder in (tmp_path, tmp_path / "other")
    )
    assert other["phase_axis"] == "i"
    np.testing.assert_allclose(
        other["bvecs"], first["bvecs"][:, [1, 2, 0]] * [-1, -1, 1], atol=0.01
    )
    for name, tolerance in (("trans_x", 0.3), ("trans_z", 0.3), ("rot_x", 0.01), ("rot_z", 0.01)):
        np.testing.assert_allclose(other["motion"][name], first["motion"][name], atol=tolerance)


def test_joined_series_are_aligned_and_their_gains_still_compared(tmp_path):
    still = replace(MOVING, motion=0)
    still.write(tmp_path / "first")
    affine, (bvals, bvecs) = (
        nib.load(tmp_path / "first/dwi.nii.gz").affine,
        gradient_scheme(still.shells),
    )
    moved = np.roll(samples(replace(still, seed=1)), 2, axis=0)
    paths = [tmp_path / name / "dwi.nii.gz" for name in ("first", "second")]
    for gain, expected in ((1, []), (1.3, ["1.30 times as bright"])):
        write_scan(tmp_path / "second", gain * moved, bvals, bvecs.T, affine)
        result = dtifit_psd.fit(paths, mask=HEAD, align=True)
        assert len(result.warnings) == len(expected)
        assert all(text in warning for text, warning in zip(expected, result.warnings, strict=True))
        np.testing.assert_allclose(result.alignment["motion"]["trans_x"][20:], -2 * SIZE, atol=0.3)


@needs_real_scans
def test_a_restless_head_loses_nearly_all_its_non_positive_tensors():
    folder = REAL / "philips_bangalore"
    result = dtifit_psd.fit(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz", align=True)
    assert dtifit_psd.Status.CONSTRAINED.is_set(result.status).sum() < 250


@needs("dwidenoise")
@needs_real_scans
def test_aligning_does_not_hide_that_a_scan_was_denoised(tmp_path):
    folder = REAL / "canon_ortho"
    run("dwidenoise", folder / "dwi.nii.gz", tmp_path / "dwi.nii", "-quiet")
    result = dtifit_psd.fit(
        tmp_path / "dwi.nii", folder / "dwi.bval", folder / "dwi.bvec", "auto", align=True
    )
    with pytest.warns(dtifit_psd.InputWarning, match="denoised already"):
        assert result.fa_sd is not None


def test_eddy_currents_are_tabulated_and_their_stretch_is_undone():
    poses, columns = aligned().origin.source.scan.alignment.poses, aligned().alignment["motion"]
    gradients = gradient_scheme(MOVING.shells)[1]
    slopes = np.transpose([columns[f"eddy_{axis}"] for axis in "ijk"])
    np.testing.assert_allclose(slopes, 0.02 * gradients, atol=0.008)
    np.testing.assert_allclose(columns["eddy_shift"], gradients.sum(axis=1) / 2, atol=0.8)
    *_, jacobian = Warp(poses.forms(scaling(SIZE))[6]).at(np.array([[20], [23], [17]]))
    assert jacobian - 1 == pytest.approx(slopes[6, 1], abs=1e-3) and abs(slopes[6, 1]) > 0.003


def test_a_given_phase_axis_is_used():
    assert fit(MOVING, mask=HEAD, phase_axis="i").alignment["phase_axis"] == "i"
