"""Samples that contradict their table get a warning that names the volumes; sound ones get none."""

import numpy as np
import pytest
from support import BRAINS, REAL, Fit, arrays, cli, needs_real_scans, noisy_voxels, write_scan

from dtifit_psd import fit
from dtifit_psd.phantom import gradient_scheme, rician, spread_directions

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
WHITE_MATTER = (1.5e-3, 4e-4, 4e-4)


def runs(*shells, noise=30):
    """Data and tables of runs that were acquired one after the other."""
    parts = [noisy_voxels(600, noise, 0, each, WHITE_MATTER)[:3] for each in shells]
    data, bvals, bvecs = zip(*parts, strict=True)
    return np.hstack(data), np.hstack(bvals), np.vstack(bvecs)


def findings(data, bvals, bvecs, **options):
    warnings = fit(data, bvals, bvecs, **options).warnings
    return " ".join(text for text in warnings if text.startswith("data:"))


ONE_RUN = runs({0: 1, 1000: 30})
TWO_RUNS = runs({0: 2, 500: 15}, {0: 2, 1000: 16})


@pytest.mark.parametrize(("steps", "words"), [(1, "1 too early"), (-2, "2 too late")])
def test_a_shifted_table(steps, words):
    data, *table = ONE_RUN
    found = findings(np.roll(data, steps, axis=1), *table)
    assert words in found and f"weighted volume {steps % 31} " in found
    assert "reference volume 0 " in found


def test_a_table_sorted_by_b():
    data, bvals, bvecs = runs({0: 1, 1000: 15}, {0: 1, 1000: 16})
    order = np.argsort(bvals, kind="stable")
    found = findings(data, bvals[order], bvecs[order])
    assert "weighted volume 16 " in found and "reference volume 1 " in found


@pytest.mark.parametrize(("gain", "words"), [(1.3, "30% brighter"), (0.88, "12% darker")])
@pytest.mark.parametrize(
    ("scan", "start"), [(TWO_RUNS, 17), (runs({0: 1, 1000: 15}, {1000: 16}), 16)]
)
def test_runs_of_different_gain(scan, start, gain, words):
    data, bvals, bvecs = scan
    found = findings(data * np.where(np.arange(len(bvals)) < start, 1, gain), bvals, bvecs)
    assert f"volumes {start} to {len(bvals) - 1} are {words}" in found


def test_a_middle_run_of_another_gain():
    data, *table = runs(*[{0: 1, 1000: count} for count in (10, 11, 12)])
    data[:, 11:23] *= 1.4
    assert "volume 11 " in findings(data, *table)


def test_shells_with_each_others_b_values():
    data, bvals, bvecs = runs({0: 2, 700: 15, 1400: 15})
    assert "too bright" in findings(data, np.where(bvals > 0, 2100 - bvals, 0), bvecs)


def test_a_shell_that_is_too_dark():
    data, bvals, bvecs = runs({0: 2, 700: 15, 1400: 15})
    order = np.random.default_rng(0).permutation(len(bvals))  # so that it is no run of its own
    data = data * np.where(bvals == 1400, 0.6, 1)
    found = findings(data[:, order], bvals[order], bvecs[order])
    assert "shell at b=1400" in found and "too dark" in found


def test_a_stray_volume_is_named_and_the_advice_helps():
    data, *table = ONE_RUN
    data = data * np.where(np.arange(31) == 9, 0.7, 1)
    assert "--exclude 9" in findings(data, *table)
    assert findings(data, *table, exclude=[9]) == ""
    assert findings(data, *table, weights=np.arange(31) != 9) == ""


def test_identical_volumes():
    data, *table = ONE_RUN
    assert "volume 8 identical to volume 5" in findings(
        data[:, [*range(8), 5, *range(9, 31)]], *table
    )
    assert "identical to volume 0" in findings(data[:, [0] * 31], *table)
    noisy_copies = rician(np.full(data.shape, 500.0), 20, np.random.default_rng(0))
    assert "does not fall with b" in findings(noisy_copies, *table)


def test_directions_out_of_order():
    data, bvals, bvecs = ONE_RUN
    order = np.concatenate([[0], 1 + np.random.default_rng(0).permutation(30)])
    data, bvecs = data[:, order], bvecs[order]  # as a spiral, shifted, is nearly a rotation
    assert "explain little" in findings(data, bvals, bvecs[order])
    assert "when shifted by -1" in findings(data, bvals, bvecs[[0, 30, *range(1, 30)]])
    exchanged = bvecs[[0, 1, 9, *range(3, 9), 2, *range(10, 31)]]
    assert "volumes 2, 9 fit them far better when exchanged" in findings(data, bvals, exchanged)


def test_most_of_the_tissue_constrained():
    assert "of the tissue has a negative" in findings(
        *noisy_voxels(300, 90, 0, {0: 1, 1000: 6})[:3]
    )


def parallel_fibres(shells, axes, noise):
    """Sticks in a slower medium, the same in every voxel: far from a tensor, and no fault."""
    bvals, bvecs = gradient_scheme(shells)
    along = (bvecs @ np.transpose(axes)) ** 2
    signal = 600 * np.exp(-2e-3 * bvals[:, None] * along).mean(axis=1) + 400 * np.exp(-1e-3 * bvals)
    return rician(np.tile(signal, (600, 1)), noise, np.random.default_rng(0)), bvals, bvecs


@pytest.mark.parametrize("noise", [0, 30])
@pytest.mark.parametrize("axes", [[[0, 0, 1]], [[0.6, 0, 0.8], [0, 1, 0]], spread_directions(40)])
@pytest.mark.parametrize(
    "shells", [{0: 1, 1000: 12}, {0: 1, 3000: 60}, {0: 6, 1000: 30, 2000: 30, 3000: 60}]
)
def test_tissue_that_is_no_tensor_gets_no_warning(shells, axes, noise):
    assert findings(*parallel_fibres(shells, axes, noise)) == ""


def test_drift_and_repeated_references_get_no_warning():
    data, bvals, bvecs = runs({0: 2, 1000: 20}, {0: 2, 2000: 21})
    data[:, 1] = data[:, 0]
    assert findings(data * np.linspace(1, 0.95, len(bvals)), bvals, bvecs) == ""


def test_fit_and_check_both_warn(tmp_path):
    data, *table = ONE_RUN
    dwi = write_scan(tmp_path, np.roll(data, 1, axis=1).reshape(10, 10, 6, -1), *table)
    assert "contradicts the table" in Fit(tmp_path, dwi, "--quiet").said
    assert "contradicts the table" in cli("check", dwi).output


@needs_real_scans
@pytest.mark.parametrize("name", [*BRAINS, "mdt_b1k_b2k"])
def test_real_brains_get_a_warning_only_with_a_planted_fault(name):
    data, bvals, bvecs = arrays(REAL / name)
    for offset in range(3):  # other voxels each time
        assert findings(data[offset::3, ::2], bvals, bvecs) == ""
    data = data[::3, ::3]
    weighted = np.flatnonzero(bvals == bvals.max())
    shuffled = bvecs.copy()
    shuffled[:, weighted] = np.roll(bvecs[:, weighted], 1, axis=1)
    assert "contradicts the table" in findings(np.roll(data, 1, axis=3), bvals, bvecs)
    assert "directions listed" in findings(data, bvals, shuffled)


@needs_real_scans
def test_real_runs_of_different_gain_are_found():
    assert "volumes 59 to 117 are 1" in findings(*arrays(REAL / "vt_dki_nrrd"))
