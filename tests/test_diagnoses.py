"""Faults that resemble one another each get their own name, and tissue unlike brain gets none."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import REAL, arrays, needs_real_scans, signal_of, tensors_with

from dtifit_psd import fit
from dtifit_psd.phantom import gradient_scheme, rician, spread_directions

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
BRAIN, FIXED, MUSCLE, KIDNEY = 0.8e-3, 0.2e-3, 1.6e-3, 1.9e-3


def tissue(bvals, bvecs, md=BRAIN, perfused=0.0):
    """Noiseless voxels whose brightness, directions and perfusion vary."""
    rng = np.random.default_rng(0)
    signal = signal_of(tensors_with(md * np.array([1.4, 0.8, 0.8]), 800, rng), bvals, bvecs)
    blood = perfused * rng.uniform(0.7, 1.3, (800, 1))
    return rng.uniform(0.8, 1.2, (800, 1)) * (
        (1 - blood) * signal + 1000 * blood * np.exp(-0.04 * bvals)
    )


def noisy(signal):
    return rician(signal, 20, np.random.default_rng(1))


def findings(data, bvals, bvecs, **options):
    return " ".join(fit(data, bvals, bvecs, **options).warnings)


def scheme(references, count=36, b=1000):
    """Directions in no order, with references at these places."""
    bvals = np.full(count + len(references), float(b))
    bvals[references] = 0
    bvecs = np.zeros((len(bvals), 3))
    bvecs[bvals > 0] = np.random.default_rng(0).permutation(spread_directions(count))
    return bvals, bvecs


@pytest.mark.parametrize("references", [[0], [0, 13, 26, 39]])
@pytest.mark.parametrize(
    ("trend", "words"),
    [
        (lambda t: 1 - 0.15 * t, "darker"),
        (lambda t: 1 + 0.3 * t, "brighter"),
        (lambda t: 0.8 + 0.2 * np.exp(-3 * t), "darker"),
    ],
)
def test_drift(references, trend, words):
    table = scheme(references)
    found = findings(noisy(tissue(*table) * trend(np.linspace(0, 1, len(table[0])))), *table)
    assert "drifts" in found and words in found and "gain" not in found


def test_a_small_drift_matters_where_the_signal_decays_little():
    table, drift = scheme([0]), np.linspace(1, 0.95, 37)
    assert findings(noisy(tissue(*table) * drift), *table) == ""
    assert "drifts" in findings(noisy(tissue(*table, FIXED) * drift), *table)


@pytest.mark.parametrize(
    "true_b",
    [
        [1000, 2000] * 18,
        [1000] * 12 + [2000] * 24,
        [700, 1400, 2000] * 12,
        [1800] * 18 + [2000] * 18,
    ],
    ids=["interleaved", "in turn", "three", "close"],
)
def test_shells_listed_as_one(true_b):
    listed, bvecs = scheme([0, 13, 26, 39], b=2000)
    bvals = listed.copy()
    bvals[listed > 0] = true_b
    found = findings(noisy(tissue(bvals, bvecs)), listed, bvecs)
    assert "listed as one" in found and "gain" not in found


def test_a_step_is_blamed_on_gain_alone_only_if_the_references_show_it():
    for references, is_ambiguous in (([0, 19], False), ([0, 1], True)):
        table = scheme(references)
        found = findings(noisy(tissue(*table) * np.where(np.arange(38) < 19, 1, 0.7)), *table)
        assert "different gain" in found and ("b-values" in found) == is_ambiguous


@pytest.mark.parametrize(
    "stored",
    [
        lambda signal, phase: phase,
        lambda signal, phase: (phase * 32767 / np.pi).astype(np.int16),
        lambda signal, phase: ((phase + np.pi) * 2047 / np.pi).astype(np.uint16),
        lambda signal, phase: signal * np.cos(phase),
    ],
    ids=["radians", "int16", "unsigned", "real part"],
)
def test_a_phase_image_gets_that_one_warning(stored):
    table = scheme([0])
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (800, 37))
    warnings = fit(stored(tissue(*table), phase), *table).warnings
    assert ["not a magnitude" in text for text in warnings if "status" not in text] == [True]


def test_real_valued_samples_are_named_and_the_advice_mends_md():
    table = scheme([0, 1, 2, 3], 60, b=2500)
    data = tissue(*table) + np.random.default_rng(0).normal(0, 100, (800, 64))
    assert "--method nlls" in findings(data, *table)
    advised = fit(data, *table, method="nlls")
    assert not advised.warnings and np.median(advised.md) == pytest.approx(BRAIN, rel=0.03)
    assert "negative" not in findings(abs(data), *table)


def test_negative_samples_count_in_tissue_that_the_weighting_leaves_dark():
    table = scheme([0, 1, 2, 3], 60, b=2500)
    data = np.vstack([tissue(*table, 0.4e-3), tissue(*table, 1.2e-3)])
    data += np.random.default_rng(0).normal(0, 100, data.shape)
    assert "are negative" in findings(data, *table)


def test_signed_noise_round_the_tissue_is_no_fault():
    table = scheme([0])
    data = np.vstack([tissue(*table), np.zeros((3000, 37))])
    assert findings(data + np.random.default_rng(0).normal(0, 30, data.shape), *table) == ""


@pytest.mark.parametrize("perfused", [0.1, 0.3])
@pytest.mark.parametrize(
    "shells",
    [
        {0: 1} | dict.fromkeys([5, 10, 20, 30, 50, 70, 100, 200, 300, 400, 600, 800], 6),
        {0: 1, 100: 12, 200: 12, 800: 12},
        {0: 3, 50: 12, 150: 12, 400: 12, 800: 12},
        {0: 1, 30: 15, 70: 15, 120: 15, 700: 15},
    ],
)
def test_a_perfused_organ_gets_no_warning(shells, perfused):
    table = gradient_scheme(shells)
    assert findings(noisy(tissue(*table, KIDNEY, perfused)), *table) == ""


@pytest.mark.parametrize(
    ("md", "top", "model", "words"),
    [
        (FIXED, 2000, "dki", "too low to show much kurtosis"),
        (FIXED, 8000, "dki", None),
        (MUSCLE, 1100, "dki", None),
        (MUSCLE, 3000, "dki", "the kurtosis model holds up to about b=1900"),
        (FIXED, 4000, "dti", None),
        (FIXED, 8000, "dti", "--bmax 4000"),
        (KIDNEY, 1500, "dti", "--bmax 750"),
    ],
)
def test_shells_are_judged_by_the_tissues_decay(md, top, model, words):
    table = gradient_scheme({0: 2, top // 2: 20, top: 21})
    found = findings(tissue(*table, md), *table, model=model)
    assert words in found if words else found == ""


@needs_real_scans
def test_faults_planted_in_a_real_scan():
    data, bvals, bvecs = arrays(REAL / "mdt_b1k_b2k")
    assert "listed as one" in findings(data, np.where(bvals > 50, 2000, 0), bvecs)
    assert "drifts" in findings(data * np.linspace(1, 0.9, len(bvals)), bvals, bvecs)


@needs_real_scans
def test_air_is_not_padding_once_the_volumes_are_rescaled():
    """As after a correction of drift: the air's few counts are then no whole numbers."""
    data, bvals, bvecs = arrays(REAL / "canon_ortho")
    data = data[:, :, 16:24] * np.linspace(1, 1.02, len(bvals))
    assert findings(data, bvals, bvecs) == ""
    data[25:55, 25:55, :, 3:10] = 0
    assert "padding" in findings(data, bvals, bvecs)


def test_a_scan_without_noise_is_not_blamed_for_the_order_of_its_directions():
    # Its residual is rounding, which is exactly zero for some of these.
    for count in range(12, 40):
        table = gradient_scheme({0: 2, 1000: count})
        turns = Rotation.random(600, np.random.default_rng(count)).as_matrix()
        tensors = turns @ np.diag([1.7e-3, 3e-4, 3e-4]) @ turns.mT
        bvals, bvecs = table
        data = 1000 * np.exp(-bvals * np.einsum("ni,vij,nj->vn", bvecs, tensors, bvecs))
        assert "directions listed" not in findings(data.reshape(10, 10, 6, -1), *table)
