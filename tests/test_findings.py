"""Findings are data: each command gives only advice that it can take, and only some count."""

import json
import pickle
import re

import numpy as np
import pytest
from click.testing import CliRunner
from studies import make_study, table
from support import REAL, SAMPLE, Fit, arrays, cli, needs_real_scans, write_scan

from dtifit_psd.cli.main import main
from dtifit_psd.cli.remedies import accepted_by
from dtifit_psd.cohort.summary import remarks
from dtifit_psd.errors import InputError
from dtifit_psd.fitting.robust.leave_one_out import residual_projector, worst_first
from dtifit_psd.kernel import library
from dtifit_psd.notes import Remedy


def changed(array, where, factor):
    array = array.copy()
    array[where] *= factor
    return array


# Each spoils a scan's data, b-values or directions, and gives words that every command must say.
FAULTS = {
    "unlisted trace": (lambda d, b, g: (d, b[:-1], g[:, :-1]), "probably a trace image"),
    "negative b": (lambda d, b, g: (d, changed(b, -1, -1), g), "zero or more"),
    "NaN direction": (lambda d, b, g: (d, b, changed(g, np.s_[:, -1], np.nan)), "NaN or infinite"),
    "other units": (lambda d, b, g: (d, b / 1000, g), "converted to s/mm2"),
    "wrong units": (lambda d, b, g: (d, b / 60, g), "where tissue has about"),
    "GE's offset": (lambda d, b, g: (d, b + 1e9 * (b > 0), g), "GE's offset"),
    "huge b": (lambda d, b, g: (d, b * 500, g), "beyond any scanner"),
    "no weighting": (lambda d, b, g: (d, b * 0, g), "none of the volumes used"),
    "whole table": (lambda d, b, g: (d, b, np.vstack([g, b]).T), "only directions belong"),
    "dark volume": (lambda d, b, g: (changed(d, np.s_[..., 9], 0.4), b, g), "volume 9"),
}


def foreign_options(command, said):
    own = {name for option in main.commands[command].params for name in option.opts}
    return set(re.findall(r"--[a-z][\w-]*", said)) - own


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("command", ["fit", "check", "fsl", "batch"])
def test_no_command_names_an_option_that_it_lacks(tmp_path, command, fault):
    spoil, expected = FAULTS[fault]
    folder, out = tmp_path / "scan", tmp_path / "out"
    dwi = write_scan(folder, *spoil(*arrays(SAMPLE)))
    (folder / "mask.nii.gz").symlink_to(SAMPLE / "mask.nii.gz")
    fsl_inputs = "-m", folder / "mask", "-r", folder / "dwi.bvec", "-b", folder / "dwi.bval"
    words = {
        "fit": [dwi, "-o", out, "-j1"],
        "check": [dwi, "-j1"],
        "fsl": ["-k", dwi, *fsl_inputs, "-o", out],
        "batch": [make_study(tmp_path / "bids", 1, folder), out, "-j1"],
    }[command]
    said = CliRunner().invoke(main, [command, *map(str, words)], catch_exceptions=False).output
    assert expected in said
    assert not foreign_options(command, said)


def test_workers_leave_foreign_advice_out_of_rows_and_records(tmp_path):
    data, bvals, bvecs = arrays(SAMPLE)
    headless = write_scan(tmp_path / "scan", np.ones_like(data) * data[8, 8, 3], bvals, bvecs)
    cli(
        "batch",
        make_study(tmp_path / "bids", 2, headless.parent),
        tmp_path / "out",
        "--mask",
        "auto",
        "-j2",
    )
    stored = [json.loads(p.read_text())["warnings"] for p in tmp_path.glob("out/*/*/*_fit.json")]
    texts = [*map(str, stored), *(row["warnings"] for row in table(tmp_path / "out"))]
    assert len(texts) == 4
    assert all("--maps mask" in text and "--mask FILE" not in text for text in texts)
    assert "--mask FILE" in Fit(tmp_path, headless, "--mask", "auto").said


@pytest.mark.parametrize(("command", "named"), [("demo", set()), ("fit", {"--bmax", "--maps"})])
def test_lack_of_memory_is_met_with_the_commands_own_options(monkeypatch, command, named):
    monkeypatch.setattr(main.commands[command], "callback", lambda **_: bytearray(1 << 62))
    said = cli(command, "anything", status=1).stderr
    assert "out of memory. Request more" in said
    assert all(option in said for option in named) and not foreign_options(command, said)


def test_an_error_is_never_left_without_a_remedy():
    error = pickle.loads(pickle.dumps(InputError("bad", Remedy("use --exclude", "--exclude"))))
    assert str(error.offering(accepted_by(main.commands["fit"]))) == "bad. Use --exclude."
    assert "`dtifit-psd fit` has" in str(error.offering(accepted_by(main.commands["fsl"])))


@needs_real_scans
def test_housekeeping_and_a_missing_kernel_leave_the_verdict_good(tmp_path, monkeypatch):
    dwi = next((REAL / "prisma_ortho").glob("dwi.nii*"))
    words = "fit", dwi, "--mask", "auto", "-o", tmp_path / "dti"
    cli(*words, "--maps", "default,colorFA")
    monkeypatch.delenv(library.CHOICE_VARIABLE, raising=False)
    monkeypatch.setattr(library, "instruction_sets", tuple)
    said = cli(*words, "--report", "--force").stderr
    assert "kernel is not built" in said and "1 file of an earlier run" in said
    quality = json.loads((tmp_path / "dti_fit.json").read_text())["quality"]
    assert (quality["verdict"], quality["concerns"]) == ("good", [])


def test_a_row_is_shown_alike_from_findings_and_from_an_old_studys_warnings():
    scan, subjects = "sub-1/dwi/a_dwi.nii", ["/x/sub-1/dwi/a_dwi.nii", "/x/sub-1/dwi/a_dwi.bvec"]
    findings = [{"subject": name, "text": "odd", "remedies": ["look"]} for name in subjects]
    old = {"scan": scan, "warnings": [f"{name}: odd. Look" for name in subjects]}
    expected = ["odd. Look", "a_dwi.bvec: odd. Look"]
    assert remarks({"scan": scan, "findings": findings}) == remarks(old) == expected


def test_leaving_out_equals_fitting_again():
    rng = np.random.default_rng(0)
    matrix, values = rng.normal(size=(20, 4)), rng.normal(size=20)
    values[[3, 11]] += 40, -15
    search = worst_first(values, residual_projector(matrix), lambda *_: 1)
    kept = np.ones(20, bool)
    for expected, (row, deviation, projector) in zip((3, 11), search, strict=False):
        kept[expected] = False
        residuals = values - matrix @ np.linalg.lstsq(matrix[kept], values[kept])[0]
        assert (row, deviation) == (expected, pytest.approx(residuals[expected]))
        np.testing.assert_allclose(projector @ values, residuals * kept, atol=1e-10)
        dense = projector @ np.eye(20)
        np.testing.assert_allclose(projector.diagonal(), dense.diagonal(), atol=1e-10)
    assert kept.sum() == 18
