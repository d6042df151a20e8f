"""Which volumes are references, how b is read, and that advice about shells helps."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL, Fit, cli, needs_real_scans, refusal, signal_of, write_scan

from dtifit_psd import InputError
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import gradient_scheme, spread_directions

TENSOR = np.diag([1.5e-3, 5e-4, 3e-4])


def read(bvals, bvecs, **options):
    notes = Notes()
    table = interpret(RawTable(bvals, bvecs), len(bvals), TableOptions(**options), notes)
    return table, " ".join(notes.warnings)


def with_low_volumes(low, shells, directed=True):
    bvals, bvecs = gradient_scheme(shells)
    first = spread_directions(max(len(low), 2))[: len(low)] * directed
    return np.concatenate([low, bvals]), np.concatenate([first, bvecs])


def scan_of(folder, bvals, bvecs, listed=None, tensor=TENSOR):
    data = np.tile(signal_of(tensor, bvals, bvecs), (3, 3, 3, 1))
    return write_scan(folder, data, bvals if listed is None else listed, bvecs)


@pytest.mark.parametrize(
    ("low", "directed", "references"),
    [
        ([45, 55, 60, 65], True, 4),
        ([110, 110, 110], True, 3),
        ([0, 60, 75], True, 3),
        ([0, 100, 100, 100], False, 4),
        ([0, 100, 100, 100, 100], True, 1),  # a shell of its own
        ([0, 20, 50, 80, 120, 200], True, 3),  # a ladder of b-values
    ],
)
def test_references_are_found_from_the_table(low, directed, references):
    table, _ = read(*with_low_volumes(low, {1000: 12}, directed))
    assert np.flatnonzero(table.reference).tolist() == list(range(references))
    assert len(table.used) == table.volumes


@pytest.mark.parametrize("named", [0, 45, 110])
def test_naming_any_reference_keeps_them_all(named):
    scheme = with_low_volumes([45, 70, 95, 110], {1000: 12, 2000: 12})
    table, warned = read(*scheme, shells=(named, 1000))
    assert (table.used.tolist(), warned) == (list(range(16)), "")


@pytest.mark.parametrize(
    ("low", "shells", "advice"),
    [([0, 0], (700, 1400), "Add 0 to it"), ([0, 90, 90, 90], (0, 1400), "Add 90 to it")],
)
def test_low_volumes_are_never_dropped_in_silence(low, shells, advice):
    assert advice in read(*with_low_volumes(low, {700: 12, 1400: 12}), shells=shells)[1]


def test_the_threshold_can_be_set(tmp_path):
    dwi = scan_of(tmp_path, *with_low_volumes([200, 200], {1000: 12}))
    assert "--s0 fit" in refusal(tmp_path, dwi, "--s0", "measured")
    found = Fit(tmp_path, dwi, "--b0-threshold", 200, "--shells", "0,1000")
    assert (found.record["b0_threshold"], len(found.record["volumes_used"])) == (200, 14)
    assert "from 0 up" in refusal(tmp_path, dwi, "--b0-threshold", -1, status=2)


def test_scale_b_makes_a_zero_direction_a_reference(tmp_path):
    dwi = scan_of(tmp_path, *gradient_scheme({0: 2, 1000: 12}), listed=np.full(14, 1000))
    found = Fit(tmp_path, dwi, "--bvec-norm", "scale-b")
    np.testing.assert_allclose(found.tensor[0, 0, 0], TENSOR, atol=1e-9)
    assert "--bvec-norm scale-b" in cli("fit", dwi, "-o", tmp_path / "x", status=1).stderr


def test_a_weak_shell_does_not_make_up_for_missing_directions():
    directions = spread_directions(8)
    bvecs = np.concatenate([np.zeros((1, 3)), directions[::2], directions[1::2]])
    assert "poorly spread" in read(np.repeat([0, 100, 1400], [1, 4, 4]), bvecs)[1]
    assert read(np.repeat([0, 1000, 1400], [1, 4, 4]), bvecs)[1] == ""


def test_close_shells_without_a_reference_get_a_warning():
    assert "too close" in read(*gradient_scheme({1000: 12, 1200: 12}))[1]


@given(st.dictionaries(st.sampled_from([0, 110, 300, 700, 1000, 2000, 3000]), st.integers(2, 12)))
def test_advised_bmax_drops_volumes_and_leaves_a_sound_table(shells):
    scheme = gradient_scheme(shells | {3500: 12})
    try:
        table, warned = read(*scheme)
    except InputError:
        return
    if advised := re.search(r"--bmax (\d+)", warned):
        narrowed, warned = read(*scheme, bmax=float(advised[1]))
        assert len(narrowed.used) < len(table.used)
        assert narrowed.bvals.max() >= 450
        assert "unreliable" not in warned


def test_references_and_one_shell_get_no_advice():
    assert read(*gradient_scheme({110: 3, 3000: 30}))[1] == ""


@needs_real_scans
def test_sparse_lower_shells_are_not_advised():
    folder = REAL / "dib_liquid_crystal"
    scheme = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec")
    assert "--bmax" not in read(*scheme)[1]
    assert "poorly spread" in read(*scheme, bmax=1400)[1]


@pytest.mark.parametrize("b", [750, 1000, 2000])
@pytest.mark.parametrize("on_references", [False, True])
def test_ges_offset_is_removed(tmp_path, b, on_references):
    bvals, bvecs = gradient_scheme({0: 1, b: 12})
    listed = bvals + 1e9 * ((bvals > 0) | on_references)
    found = Fit(tmp_path, scan_of(tmp_path, bvals, bvecs, listed))
    np.testing.assert_allclose(found.tensor[0, 0, 0], TENSOR, atol=1e-9)
    assert "GE's offset" in found.said


@pytest.mark.parametrize("factor", [1e-4, 1e4, 1e8])
def test_a_guessed_unit_must_give_a_plausible_diffusivity(tmp_path, factor):
    bvals, bvecs = gradient_scheme({0: 1, 1000: 12})
    dwi = scan_of(tmp_path, bvals, bvecs, bvals * factor)
    assert "--b-units" in refusal(tmp_path, dwi)


def test_unconverted_b_values_with_an_implausible_diffusivity_get_a_warning(tmp_path):
    bvals, bvecs = gradient_scheme({0: 1, 1000: 12})
    assert "Check their units" in Fit(tmp_path, scan_of(tmp_path, bvals, bvecs, bvals * 100)).said


def test_fixed_tissue_in_other_units_is_accepted(tmp_path):
    bvals, bvecs = gradient_scheme({0: 1, 6000: 12})
    found = Fit(tmp_path, scan_of(tmp_path, bvals, bvecs, bvals / 1000, TENSOR / 7))
    np.testing.assert_allclose(found.tensor[0, 0, 0], TENSOR / 7, atol=1e-9)
