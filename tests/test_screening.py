"""Samples that cannot be measurements: fill is dropped, noise is kept, wrap-around is mended."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    INSTRUCTION_SETS,
    REAL,
    Fit,
    cli,
    needs_real_scans,
    noisy_voxels,
    save,
    signal_of,
    write_scan,
)

from dtifit_psd import Status, fit
from dtifit_psd.fitting.fill import find_fill, trial_design
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.kernel import library
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import gradient_scheme

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
WHITE_MATTER = (1.5e-3, 4e-4, 4e-4)
BVALS, BVECS = gradient_scheme({0: 2, 1000: 30})
TENSOR = np.diag(WHITE_MATTER)


def tissue(noise, shells=None, count=300):
    return noisy_voxels(count, noise, 0, shells or {0: 2, 1000: 30}, WHITE_MATTER)[:3]


def with_value(data, where, value):
    data = data.copy()
    data[where] = value
    return data


def zeros_in(data, bvals, bvecs):
    table = interpret(RawTable(bvals, bvecs), len(bvals), TableOptions(), Notes())
    return find_fill(trial_design(table), table.reference, Stored(data.T))


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("volumes", [[0], [7], [1, 7, 20, 28], list(range(10, 22))])
@pytest.mark.parametrize(("noise", "value"), [(0, 0), (30, 0), (30, -40), (30, 1e-12)])
def test_fill_gives_the_fit_without_those_samples(volumes, noise, value):
    data, *table = tissue(noise)
    filled, missing = (
        fit(with_value(data, np.s_[::2, volumes], v), *table) for v in (value, np.nan)
    )
    np.testing.assert_allclose(filled.tensor, missing.tensor, atol=1e-12)
    np.testing.assert_array_equal(filled.tensor[1::2], fit(data, *table).tensor[1::2])
    assert Status.SAMPLES_REPLACED.is_set(filled.status).tolist() == [True, False] * 150


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ols"},
        {"method": "nlls"},
        {"method": "robust"},
        {"s0": "measured"},
        {"weights": np.arange(63) != 9},
        {"model": "dki"},
    ],
)
def test_every_estimator_drops_fill(options):
    data, *table = tissue(15, {0: 3, 1000: 30, 2000: 30}, 60)
    fits = (fit(with_value(data, np.s_[:, [0, 5]], v), *table, **options) for v in (0, np.nan))
    np.testing.assert_allclose(*(each.tensor for each in fits), atol=1e-8)


@pytest.mark.parametrize(("s0", "snr", "b"), [(10, 10, 1000), (20, 5, 2000), (200, 40, 3000)])
def test_zeros_in_the_noise_are_kept(s0, snr, b):
    data, *table, _ = noisy_voxels(4000, 1000 / snr, 0, {0: 1, b: 20}, (3e-3, 2e-3, 1e-3))
    zeros = zeros_in(np.rint(data * s0 / 1000), *table)
    assert zeros.number.sum() > 100
    assert zeros.is_fill.sum() <= 0.01 * zeros.number.sum()


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@given(seed=st.integers(0, 99), s0=st.sampled_from([8, 40, 1000]), second=st.sampled_from([0, 9]))
def test_the_kernel_judges_zeros_as_its_twin_does(instructions, seed, s0, second):
    shells = {0: 1, 1000: 12} | ({2500: second} if second else {})
    data, *table, _ = noisy_voxels(37, 40, seed, shells, WHITE_MATTER)
    rng = np.random.default_rng(seed)
    data = np.rint(data * s0 / 1000).astype("f4") * (rng.random(data.shape) > 0.08)
    data[rng.random(data.shape) < 0.02] = rng.choice([np.nan, np.inf, -3])
    found = []
    for choice in (instructions, library.TWIN):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv(library.CHOICE_VARIABLE, choice)
            found.append(zeros_in(data, *table))
    for ours, twins in zip(*found, strict=True):
        np.testing.assert_allclose(ours, twins, rtol=1e-4)


def test_a_voxel_whose_only_reference_is_fill_has_no_tensor():
    data, *table = tissue(10, {0: 1, 1000: 30})
    result = fit(with_value(data, np.s_[:30, 0], 0), *table)
    assert result.status[:30].tolist() == [Status.FAILED] * 30
    assert "30 bright voxels have zeros" in result.warnings[0]


def test_fill_among_seven_volumes_is_marked_implausible():
    data, *table = tissue(10, {0: 1, 1000: 6})
    result = fit(with_value(data, np.s_[:30, 3], 0), *table)
    assert np.flatnonzero(result.implausible).tolist() == list(range(30))
    assert "padding left by resampling" in result.warnings[0]


def block(s0=1000):
    return np.tile(s0 / 1000 * signal_of(TENSOR, BVALS, BVECS), (6, 6, 6, 1))


def test_the_record_counts_what_was_dropped_and_replaced(tmp_path):
    data = block()
    data[0, :, :, 7], data[1, 0, :2, 9] = 0, np.nan
    data[2, 0, 0] = np.resize([3, 2, 0, 1, 1, 2, 1, 0], 32)
    found = Fit(tmp_path, write_scan(tmp_path, data, BVALS, BVECS))
    assert list(found.record["samples"].values()) == [36, 2, 8, 0]
    assert found.record["warnings"] == []


@pytest.mark.parametrize("words", [[], ["--exclude", 4]])
def test_an_empty_volume_is_named(tmp_path, words):
    dwi = write_scan(tmp_path, with_value(block(), np.s_[..., 9], 0), BVALS, BVECS)
    found = Fit(tmp_path, dwi, *words)
    assert "100% of the tissue is zero in volume 9" in found.said
    np.testing.assert_allclose(found.tensor[0, 0, 0], TENSOR, atol=1e-9)


@pytest.mark.parametrize("stored_as", ["i2", "f4"])
@pytest.mark.parametrize(("s0", "where"), [(33000, np.s_[0, 0, :2]), (40000, ...), (64000, 0)])
def test_wrapped_samples_are_restored_with_a_warning(tmp_path, stored_as, s0, where):
    data = block(20000)
    data[where] *= s0 / 20000
    wrapped = np.rint(data).astype("u2").view("i2").astype(stored_as)
    found = Fit(tmp_path, write_scan(tmp_path, wrapped, BVALS, BVECS))
    assert f"{data[where][..., 0].size} voxels have large negative samples" in found.said
    np.testing.assert_allclose(found.tensor, np.broadcast_to(TENSOR, (6, 6, 6, 3, 3)), atol=1e-7)


def test_ringing_below_zero_and_scaled_integers_are_no_wrap_around(tmp_path):
    data = with_value(block(30000), np.s_[0, 0, :, 9], -3000)
    for stored in (np.rint(data).astype("i2"), data):
        dwi = write_scan(tmp_path, stored, BVALS, BVECS)
        assert "wrap-around" not in Fit(tmp_path, dwi).said


def test_negatives_stored_as_unsigned_and_clipping_get_warnings(tmp_path):
    negative = np.rint(with_value(block(), np.s_[0, 0, 0, 9], -2)).astype("i2").view("u2")
    assert "stored as unsigned" in Fit(tmp_path, write_scan(tmp_path, negative, BVALS, BVECS)).said
    clipped = np.minimum(block(36000), 32767).astype("i2")
    assert (
        "216 voxels have samples clipped"
        in Fit(tmp_path, save(tmp_path / "dwi.nii.gz", clipped)).said
    )


def test_the_fsl_command_keeps_fsls_rules_but_names_wrap_around(tmp_path):
    write_scan(tmp_path, block(40000).astype("u2").view("i2"), BVALS, BVECS)
    mask = save(tmp_path / "mask.nii.gz", np.ones((6, 6, 6), "u1"))
    tables = "-r", tmp_path / "dwi.bvec", "-b", tmp_path / "dwi.bval"
    said = cli("fsl", "-k", tmp_path / "dwi", "-m", mask, *tables, "-o", tmp_path / "a").stderr
    assert "wrap-around" in said


def test_implausible_marks_signal_that_does_not_fall_but_not_dense_tracts(tmp_path):
    dense, *table, _ = noisy_voxels(216, 50)
    dense[:20, :2] = 0.9 * dense[:20, 2:].mean(axis=1, keepdims=True)
    dwi = write_scan(tmp_path, dense.reshape(6, 6, 6, -1), *table)
    found = Fit(tmp_path, dwi, "--maps", "implausible,status")
    assert np.flatnonzero(found["implausible"]).tolist() == list(range(20))
    assert found.record["voxels"]["constrained"] > 50
    assert "In 20 voxels" in found.said


@needs_real_scans
def test_a_real_brains_bright_dots_are_implausible_and_its_zeros_are_noise(tmp_path):
    folder = REAL / "prisma_ortho"
    found = Fit(tmp_path, folder / "dwi.nii.gz", "-m", folder / "mask.nii.gz", "--maps", "all")
    free = Fit(tmp_path, folder / "dwi.nii.gz", "-m", folder / "mask.nii.gz", "--solver", "none")
    rising = (free["MD"] <= 0) & (found["mask"] > 0)
    assert rising.sum() > 50 and found["implausible"][rising].all()
    assert found["implausible"].sum() < 0.01 * found["mask"].sum()
    samples = found.record["samples"]
    assert samples["dropped_as_fill"] < 0.01 * samples["zeros_replaced"]
