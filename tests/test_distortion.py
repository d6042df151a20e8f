"""A reversed pair's distortion is found and removed, and a false pair is named."""

import json
from dataclasses import replace
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from support import REAL, cli, load, needs_real_scans, save, write_scan

import dtifit_psd
from dtifit_psd.alignment.field_step import Linearisation, solve_step
from dtifit_psd.phantom import WIDTH, Phantom, gradient_scheme

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
FORWARDS = Phantom((40, 50, 34), {0: 1, 1000: 12}, snr=50, distortion=9)
BACKWARDS = replace(FORWARDS, distortion=-9, seed=1)
SIZE, SCHEME = WIDTH / 40, gradient_scheme(FORWARDS.shells)
AFFINE = np.diag([-SIZE, SIZE, SIZE, 1])
HEAD, TENSORS = FORWARDS.anatomy()
INSIDE = ndimage.binary_erosion(HEAD, iterations=2)
TRUTH = FORWARDS.displacement(np.indices(HEAD.shape))


@cache
def samples(**changes):
    return np.stack(list(replace(FORWARDS, **changes).volumes()), axis=-1).astype(np.float32)


def opposite(**changes):
    return samples(**{"distortion": -9, "seed": 1} | changes)


def fit(data, **options):
    return dtifit_psd.fit(data, *SCHEME, mask=HEAD, voxel_size=SIZE, **options)


def written(folder, data, direction=None, readout=None, affine=AFFINE):
    bvals, bvecs = (part[: data.shape[3]] for part in SCHEME)
    write_scan(folder, data, bvals, bvecs.T, affine)
    sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": readout}
    (folder / "dwi.json").write_text(json.dumps(sidecar))
    return folder / "dwi.nii.gz"


def field_error(result):
    return np.sqrt(np.mean((result.displacement - TRUTH)[HEAD] ** 2))


def tensor_error(result):
    return np.linalg.norm(result.tensor[HEAD] - TENSORS, axis=(1, 2))[INSIDE[HEAD]].mean()


def test_a_step_solves_its_least_squares_problem(monkeypatch):
    monkeypatch.setattr("dtifit_psd.alignment.field_step.ENOUGH", 1e-12)
    rng, cells, across = np.random.default_rng(0), (4, 3, 2), np.array([0.3, 0.2])
    residuals, weights, stiffness = rng.random((3, *cells), "f4")
    field, density = rng.random((2, 5, 3, 2), "f4")
    further = rng.random((2, *cells), "f4")

    def terms(change):
        moved, extra = change[:30].reshape(5, 3, 2), np.tensordot(change[30:], further, 1)
        data = np.sqrt(weights) * (residuals + np.diff(density * moved, axis=0) + extra)
        rough = (
            np.sqrt(w) * np.diff(field + moved, axis=a) for a, w in enumerate((stiffness, *across))
        )
        return np.concatenate([part.ravel() for part in (data, *rough)])

    matrix = np.column_stack([terms(unit) - terms(0 * unit) for unit in np.eye(32)])
    step, rest = solve_step(
        field, Linearisation(residuals, weights, density, stiffness, further), across
    )
    expected = np.linalg.lstsq(matrix, -terms(np.zeros(32)))[0]
    np.testing.assert_allclose(np.append(step, rest), expected, atol=5e-3)


@pytest.mark.parametrize("volumes", [0, slice(None), [3, 0, 5]], ids=["3D", "series", "shuffled"])
def test_the_field_is_found_without_a_table_or_a_sidecar(volumes):
    result = fit(samples(), reversed=opposite()[..., volumes])
    assert result.warnings == []
    assert field_error(result) < 0.25 * np.sqrt(np.mean(TRUTH[HEAD] ** 2))
    assert tensor_error(result) < 0.7 * tensor_error(fit(samples()))
    assert np.abs(np.diff(result.displacement, axis=1)).max() < SIZE


@pytest.mark.parametrize("order", [(1, 0, 2), (0, 2, 1)])
def test_any_phase_axis_with_a_turn_between_the_runs(order):
    turned = ndimage.rotate(opposite()[..., 0], 2, (0, 2), reshape=False).clip(1)
    data, other = samples().transpose(*order, 3), 1.3 * turned.transpose(order)
    result = dtifit_psd.fit(data, SCHEME[0], SCHEME[1][:, order], voxel_size=SIZE, reversed=other)
    assert result.alignment["phase_axis"] == "ijk"[order.index(1)]
    assert np.std((result.displacement.transpose(order) - TRUTH)[HEAD]) < 0.6


def test_readout_times_and_another_order_of_storage(tmp_path):
    scan = written(tmp_path / "a", samples(), "j", 0.06)
    other = nib.Nifti1Image(opposite(distortion=-4.5), AFFINE).as_reoriented(
        [[1, 1], [0, -1], [2, 1]]
    )
    path = written(tmp_path / "b", other.get_fdata(), "i", 0.03, other.affine)
    known = field_error(dtifit_psd.fit(scan, mask=HEAD, reversed=path))
    path.with_name("dwi.json").unlink()
    assert known < 0.75 * field_error(dtifit_psd.fit(scan, mask=HEAD, reversed=path))


@pytest.mark.parametrize("directions", [("j", "j-"), (None, None)])
def test_joined_opposites_are_both_corrected_or_else_named(tmp_path, directions):
    series = samples(motion=1), opposite()
    paths = list(map(written, (tmp_path / "a", tmp_path / "b"), series, directions))
    (warning,) = dtifit_psd.fit(paths, mask=HEAD).warnings
    assert "b/dwi.nii.gz: its phase encoding is opposite" in warning and "--align" in warning
    both = dtifit_psd.fit(paths, mask=HEAD, align=True)
    assert (both.warnings, both.alignment["distortion"]["reversed_volumes"]) == ([], 13)
    assert tensor_error(both) < tensor_error(dtifit_psd.fit(paths[0], mask=HEAD, reversed=paths[1]))
    weights = both.origin.source.voxels.weights
    slope = np.gradient(TRUTH, SIZE, axis=1).T[HEAD.T]
    assert np.corrcoef(weights[0].astype(float) - weights[13], slope)[0, 1] > 0.8


def test_joined_series_of_one_polarity_are_no_pair(tmp_path):
    moved = np.roll(samples(seed=1), 1, axis=1)
    paths = written(tmp_path / "a", samples()), written(tmp_path / "b", moved)
    said = cli("fit", *paths, "--align", "--maps", "displacement", "-o", tmp_path / "x").stderr
    assert "no reversed pair was found" in said and "distortion of" not in said
    assert not load(tmp_path / "x_displacement.nii.gz").any()


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: samples(seed=1)[..., 0], "distorted the same way"),
        (lambda: opposite()[..., 0] * HEAD, "has been masked"),
        (lambda: opposite()[..., 4], "no distortion makes it match"),
        (lambda: ndimage.zoom(opposite()[4:-4, :, :, 0], (1.25, 1, 1)), "no distortion makes it"),
        (lambda: np.full(HEAD.shape, np.nan), "no distortion makes it match"),
    ],
    ids=["same", "masked", "weighted", "another head", "empty"],
)
def test_a_false_pair_is_named_and_changes_nothing(other, cause):
    result = fit(samples(), reversed=other())
    (warning,) = result.warnings
    assert warning.startswith("reversed: ") and cause in warning
    assert result.displacement is None
    np.testing.assert_array_equal(result.tensor, fit(samples(), align=True).tensor)


@pytest.mark.parametrize(
    ("direction", "affine", "cause"),
    [("j", AFFINE, "same phase"), ("i-", AFFINE, "phase axis is i"), ("j-", 1.1 * AFFINE, "grid")],
)
def test_a_pair_that_its_headers_belie_is_refused(tmp_path, direction, affine, cause):
    scan = written(tmp_path / "a", samples(), "j")
    other = written(
        tmp_path / "b", opposite(), direction, affine=np.vstack([affine[:3], AFFINE[3]])
    )
    said = cli("fit", scan, "--reversed", other, "-o", tmp_path / "x", status=1).stderr
    assert said.startswith(f"Error: {other}: ") and cause in said


def test_a_thin_slab_is_undistorted_though_not_aligned():
    slab = np.s_[:, :, 14:18]
    result = dtifit_psd.fit(samples()[slab], *SCHEME, voxel_size=SIZE, reversed=opposite()[slab])
    assert result.alignment["outcome"] == "impossible"
    assert np.std((result.displacement - TRUTH[slab])[HEAD[slab]]) < 0.8


def test_the_command_and_its_report(tmp_path):
    scan, other = (
        written(tmp_path / "a", samples()),
        save(tmp_path / "b.nii", opposite()[..., 0], AFFINE),
    )
    cli("fit", scan, "--reversed", other, "--maps", "all", "--report", "-o", tmp_path / "x")
    record, page = ((tmp_path / f"x_{end}").read_text() for end in ("fit.json", "report.html"))
    assert json.loads(record)["inputs"]["reversed"] == str(other)
    assert "The reversed pair, before and after" in page and "opposite phase encoding" in page
    assert np.std((load(tmp_path / "x_displacement.nii.gz") - TRUTH)[HEAD]) < 0.6
    said = cli(
        "fit", scan, "--align", "--maps", "displacement", "-o", tmp_path / "y", status=1
    ).stderr
    assert "it takes --reversed" in said


@needs_real_scans
@pytest.mark.parametrize(("name", "limit"), [("xa30", 0.14), ("uih", 0.095)])
def test_a_real_pairs_weighted_images_agree(name, limit):
    paths = [REAL / f"{name}_{way}/dwi.nii.gz" for way in ("ap", "pa")]
    result = dtifit_psd.fit(paths, mask="auto", align=True)
    first, second = (half[:, 1:].mean(axis=1) for half in np.hsplit(result.aligned[result.mask], 2))
    assert result.warnings == []
    assert 2 * np.linalg.norm(first - second) / np.linalg.norm(first + second) < limit


def test_further_reversed_series_and_the_movement_between_the_runs(tmp_path):
    series = samples(), np.roll(opposite(), 1, axis=0), np.roll(opposite(seed=2), 1, axis=0)
    paths = list(map(written, (tmp_path / name for name in "abc"), series, ("j", "j-", "j-")))
    found = dtifit_psd.fit(paths, mask=HEAD, align=True).alignment
    assert found["distortion"]["reversed_volumes"] == 26
    np.testing.assert_allclose(found["motion"]["trans_x"][13:], -SIZE, atol=0.4)


def test_a_spoilt_reference_is_passed_over_and_regions_have_their_displacement(tmp_path):
    references = np.repeat(opposite()[..., :1], 3, axis=3)
    references[:, :, 16:18, 0] = 1
    result = fit(samples(), reversed=references, regions=TRUTH > 5)
    assert (result.warnings, field_error(result) < 0.6) == ([], True)
    result.save(tmp_path / "x", "displacement", like=nib.Nifti1Image(TRUTH, AFFINE))
    row = np.genfromtxt(tmp_path / "x_regions.tsv", names=True)
    assert row["displacement_mean"] == pytest.approx(TRUTH[HEAD & (TRUTH > 5)].mean(), rel=0.2)


def test_a_lone_reference_may_come_first_and_hold_wild_samples(tmp_path):
    reference = opposite()[..., :1].copy()
    reference[20, 20, 20], reference[10:12, 25] = 1e30, np.nan
    assert field_error(fit(samples(), reversed=reference)) < 0.6
    paths = written(tmp_path / "a", opposite()[..., :1]), written(tmp_path / "b", samples(motion=1))
    result = dtifit_psd.fit(paths, mask=HEAD, align=True)
    assert (result.warnings, result.alignment["outcome"]) == ([], "corrected")
