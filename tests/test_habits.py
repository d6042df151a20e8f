"""Calls made from other tools' habits are honoured, or refused with our spelling."""

import json
import os
import shlex
import sys
from pathlib import Path

import click
import numpy as np
import pytest
from support import SAMPLE, Fit, cli, load, refusal, run

from dtifit_psd.cli.habits import respell
from dtifit_psd.cli.main import main

DWI = SAMPLE / "dwi.nii.gz"
FSL_WORDS = ["-k", DWI, "-m", SAMPLE / "mask", "-r", SAMPLE / "dwi.bvec", "-b", SAMPLE / "dwi.bval"]


def respelled(name, line):
    command = main.commands[name]
    return " ".join(respell(line.split(), command, click.Context(command, **main.context_settings)))


@pytest.mark.parametrize("name", main.commands)
def test_every_long_option_is_honoured_with_one_dash(name):
    for parameter in main.commands[name].params:
        for spelling in (s for s in parameter.opts if s.startswith("--")):
            assert respelled(name, spelling[1:]) == spelling


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("-fq -j2 -osub01 -fo x -mauto", "-fq -j2 -osub01 -fo x -mauto"),
        ("-o -force -fo -quiet -- -mask", "-o -force -fo -quiet -- -mask"),
        ("--bvals -force -out=x -min_eigenvalue 0", "--bvals --force --out=x --min-eigenvalue 0"),
        ("-nthreads 0 -overwrite -fslgrad g b", "--jobs 1 --force --bvecs g --bvals b"),
    ],
)
def test_clusters_and_values_are_left_alone(given, meant):
    assert respelled("fit", given) == meant


@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("-ols", "--method ols"),
        ("-forc", "--force"),
        ("-output=x", "--out"),
        ("-fa", "--maps FA"),
        ("-dkt", "--model dki"),
        ("-nthread", "--jobs"),
        ("-info", "no counterpart"),
        ("-fslgrad", "BVECS BVALS"),
    ],
)
def test_other_words_are_refused_with_our_spelling(tmp_path, word, advice):
    assert advice in refusal(tmp_path, DWI, word, status=2)


def test_force_with_one_dash_keeps_the_prefix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        cli("fit", DWI, "-o", "sub01", "--maps", "FA", "-force")
    assert sorted(os.listdir()) == ["sub01_FA.nii.gz", "sub01_fit.json"]


def test_mrtrix_and_fsl_spellings_give_the_same_fit(tmp_path, clean):
    words = "-fslgrad", SAMPLE / "dwi.bvec", SAMPLE / "dwi.bval", "--mask", "none", "--maps", "adc"
    np.testing.assert_array_equal(Fit(tmp_path, DWI, *words)["MD"], clean["MD"])


def test_ranges_of_volumes(tmp_path):
    used = Fit(tmp_path, DWI, "--exclude", "3-5,7", "--exclude", "9:9").record["volumes_used"]
    assert used == [0, 1, 2, 6, 8, 10, 11, 12]
    assert "Write 3-5" in refusal(tmp_path, DWI, "--exclude", "5-3", status=2)


def test_a_prefix_that_looks_like_a_file_gets_a_warning(tmp_path):
    said = cli("fit", DWI, "-q", "--maps", "FA", "-o", tmp_path / "dt.nii.gz").stderr
    assert f"--out {tmp_path / 'dt'}." in said
    assert (tmp_path / "dt.nii.gz_FA.nii.gz").exists()


@pytest.mark.parametrize(
    ("words", "command"), [([DWI], "fit"), (["-q", DWI], "fit"), (FSL_WORDS, "fsl")]
)
def test_a_missing_command_is_suggested_and_the_suggestion_runs(tmp_path, words, command):
    said = cli(*words, "-o", tmp_path / "a b", status=2).stderr
    suggested = shlex.split(said.partition("Did you mean: ")[2])
    assert suggested[:2] == ["dtifit-psd", command]
    cli(*suggested[1:])
    assert (tmp_path / "a b_FA.nii.gz").exists()


@pytest.fixture
def link(tmp_path):
    """A folder in which `dtifit` is a link to our command."""
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/dtifit").symlink_to(Path(sys.executable).with_name("dtifit-psd"))
    return tmp_path / "bin/dtifit"


@pytest.fixture
def expected_fa(tmp_path):
    cli("fsl", *FSL_WORDS, "-o", tmp_path / "expected")
    return load(tmp_path / "expected_FA.nii.gz")


def test_under_the_name_dtifit_it_is_the_fsl_command(tmp_path, link, expected_fa):
    run(link, *FSL_WORDS, "-o", tmp_path / "dti")
    np.testing.assert_array_equal(load(tmp_path / "dti_FA.nii.gz"), expected_fa)
    assert json.loads((tmp_path / "dti_fit.json").read_text())["command"][1] == "fsl"
    assert not Path(sys.executable).with_name("dtifit").exists()


def test_fslpy_finds_the_link_by_its_prefix(tmp_path, link, expected_fa, monkeypatch):
    from fsl.utils import run as fsl_run
    from fsl.wrappers import dtifit

    monkeypatch.setattr(fsl_run, "FSL_PREFIX", str(link.parent))
    data, mask, bvecs, bvals = map(str, FSL_WORDS[1::2])
    dtifit(data, str(tmp_path / "dti"), mask + ".nii.gz", bvecs, bvals)
    np.testing.assert_array_equal(load(tmp_path / "dti_FA.nii.gz"), expected_fa)


def test_nipype_runs_the_fsl_command(tmp_path, expected_fa, monkeypatch):
    monkeypatch.setenv("NIPYPE_NO_ET", "1")  # or Nipype asks a server for its latest version
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_GZ")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    from nipype.interfaces.fsl import DTIFit

    tables = {"bvecs": SAMPLE / "dwi.bvec", "bvals": SAMPLE / "dwi.bval"}
    node = DTIFit(command="dtifit-psd fsl", dwi=DWI, mask=SAMPLE / "mask.nii.gz", **tables)
    outputs = node.run(save_tensor=True, sse=True).outputs
    np.testing.assert_array_equal(load(outputs.FA), expected_fa)
    assert load(outputs.tensor).shape[-1] == 6
