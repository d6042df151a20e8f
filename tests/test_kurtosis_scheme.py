"""Which tables and options `--model dki` refuses, and which it warns of."""

import numpy as np
import pytest
from kurtosis_support import known_tissue, model_signal
from support import REAL, Fit, needs_real_scans, refusal, write_scan

from dtifit_psd.models.map_choice import choose_maps
from dtifit_psd.models.settings import DEFAULT_MAPS, FitSettings
from dtifit_psd.models.tensor.scheme import helpful_bmax
from dtifit_psd.phantom import gradient_scheme, spread_directions

USUAL = {0: 1, 1000: 15, 2000: 15}


def scan_with(folder, bvals, bvecs):
    signal = model_signal(*known_tissue(8), np.minimum(bvals, 3000), bvecs)
    return write_scan(folder, signal.reshape(2, 2, 2, -1), bvals, bvecs.T)


def on_two_shells(lower, upper):
    bvals = np.repeat([0, 1000, 2000], [1, len(lower), len(upper)])
    bvecs = np.vstack([lower, upper])
    return bvals, np.vstack([np.zeros(3), bvecs / np.linalg.norm(bvecs, axis=1, keepdims=True)])


FOURTEEN = spread_directions(14)
JITTER = np.random.default_rng(0).normal(0, 0.005, (14, 3))
ANGLES = np.linspace(0, 2 * np.pi, 20, endpoint=False)
CONES = [np.column_stack([np.cos(ANGLES), np.sin(ANGLES), np.full(20, z)]) for z in (0.3, 1.5)]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (gradient_scheme({0: 3, 1000: 60}), "needs two shells"),
        (gradient_scheme({0: 3, 990: 30, 1015: 31}), "needs two shells"),
        (gradient_scheme({1000: 30, 2000: 30}), "needs two shells and a reference"),
        (
            on_two_shells(FOURTEEN, FOURTEEN),
            "15 different directions, and the volumes used have 14",
        ),
        (on_two_shells(FOURTEEN, JITTER - FOURTEEN), "15 different directions"),
        (on_two_shells(np.vstack(CONES), np.vstack(CONES)), "too unevenly spread"),
        (gradient_scheme({0: 3, 1000: 60, 2000: 5}), "cannot tell kurtosis from diffusivity"),
        (gradient_scheme({0: 1, 1000: 9, 2000: 11}), "That takes 22 volumes"),
    ],
)
def test_a_table_that_cannot_determine_the_model_is_refused(tmp_path, table, cause):
    dwi = scan_with(tmp_path, *table)
    message = refusal(tmp_path, dwi, "--model", "dki")
    assert cause in message and "dwi.bv" in message and "drop --model dki" in message
    assert "--model dki" not in Fit(tmp_path, dwi).said, "the tensor fit must not offer it"


@pytest.mark.parametrize(
    ("shells", "warning"),
    [
        (USUAL, None),
        ({0: 1, 1000: 6, 2000: 15}, None),
        ({5: 2, 1000: 20, 3010: 20}, None),
        ({1000: 20, 2000: 20, 3000: 20}, None),
        (USUAL | {5000: 20}, "Consider --bmax 3000"),
        ({0: 1, 2000: 20, 5000: 20}, "cannot be fitted alone"),
        ({0: 1, 500: 20, 1000: 20}, "too low to show much kurtosis"),
        ({0: 5, 200: 6, 2000: 30}, "hardly tell kurtosis"),
    ],
)
def test_a_table_that_serves_badly_gets_a_warning(tmp_path, shells, warning):
    fit = Fit(tmp_path, scan_with(tmp_path, *gradient_scheme(shells)), "--model", "dki")
    about_table = [text for text in fit.record["warnings"] if "dwi.bval" in text]
    assert [warning in text for text in about_table] == ([True] if warning else [])


def test_the_tensor_fit_offers_the_model_and_selection_can_take_it_away(tmp_path):
    dwi = scan_with(tmp_path, *gradient_scheme(USUAL))
    assert "--model dki" in Fit(tmp_path, dwi).said
    assert "needs two shells" in refusal(tmp_path, dwi, "--model", "dki", "--bmax", 1000)


@pytest.mark.parametrize("words", [("--denoise", "tgv"), ("--solver", "short-step")])
def test_unsupported_options_are_refused(tmp_path, words):
    dwi = scan_with(tmp_path, *gradient_scheme(USUAL))
    assert "--model dki" in refusal(tmp_path, dwi, "--model", "dki", *words, status=2)


@needs_real_scans
@pytest.mark.parametrize("name", ["dib_liquid_crystal", "philips_bangalore", "philips_elition"])
def test_real_scans_without_the_shells_are_refused(tmp_path, name):
    assert "drop --model dki" in refusal(tmp_path, REAL / name / "dwi.nii.gz", "--model", "dki")


def test_the_advised_bmax_keeps_every_shell_that_a_tensor_can_follow():
    assert helpful_bmax(*gradient_scheme({0: 2, 500: 12, 1000: 12, 3000: 12}), 50) == 1000


def test_the_default_maps_are_the_tensors_and_four_of_kurtosis():
    chosen = choose_maps([], FitSettings(model="dki")).maps
    assert chosen == (*DEFAULT_MAPS, "kurtosis", "MK", "AK", "RK")
