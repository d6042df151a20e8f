"""What was released keeps working: its flags, functions and file names, and what it stored."""

import json
import tarfile
import warnings
from dataclasses import replace
from importlib import import_module

import interface
import numpy as np
import pytest
from studies import table
from support import ROOT, SAMPLE, cli, load, noisy_voxels

from dtifit_psd.notes import Notes

RELEASED = ROOT / "tests" / "released"
INTERFACES = {
    version: json.loads((RELEASED / f"interface-{version}.json").read_text())
    for version in ("0.1.0", "0.2.0", "0.2.1", "0.3.0")
}
CHOSEN = "--method robust --bmax 1000 --exclude 3 --flip x --tensor-format mrtrix --maps FA,V1"
STUDIES = {"default": [], "chosen": [*CHOSEN.split(), "--mask", "none"]}
LATER_STUDIES = [
    ("0.2.1", "models", ""),
    ("0.2.1", "models", "--model dki"),
    ("0.2.1", "denoised", "--denoise tgv"),
    ("0.3.0", "raw", "--align --join --regions --maps FA,displacement"),
    ("0.3.0", "models", "--join --model fwdti --maps FW"),
    ("0.3.0", "models", "--join --model dki --denoise local --maps MK"),
]
# Internal functions and classes that nothing uses, by their released paths.
REMOVED = {
    f"dtifit_psd.qc.motion.{module}.{name}"
    for module, names in {
        "gradient_effects": "gradient_effects contrast_jitter",
        "points": "followed_axes cells_near_tissue cropped_to Points",
        "registration": "AlignedShell align_shell ShellLink",
        "tracking": "Track contrast_groups anchor_shell track",
    }.items()
    for name in names.split()
}
FSL_FILES = {"FA", "MD", "MO", "S0", "L1", "L2", "L3", "V1", "V2", "V3"}


def unpacked(version, folder):
    """The archive keeps the modification times, which fingerprints cover."""
    with tarfile.open(RELEASED / f"study-{version}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def stored(tmp_path):
    return unpacked("0.1.0", tmp_path)


def scan_files(out):
    return {
        path.relative_to(out): (path.read_bytes(), path.stat().st_mtime_ns)
        for path in out.glob("sub-*/dwi/*")
    }


def key_paths(record, above=()):
    for key, value in record.items():
        yield (*above, key)
        if isinstance(value, dict):
            yield from key_paths(value, (*above, key))


def in_each_release(kind):
    return [(version, name) for version in INTERFACES for name in INTERFACES[version].get(kind, ())]


@pytest.mark.parametrize(("version", "command"), in_each_release("commands"))
def test_every_flag_keeps_its_default_and_choices(version, command):
    current = interface.commands()[command]
    for spelling, released in INTERFACES[version]["commands"][command].items():
        option = current[spelling]
        assert (option["is_flag"], option["default"]) == (released["is_flag"], released["default"])
        assert set(released["choices"]) <= set(option["choices"]), spelling


@pytest.mark.parametrize(
    ("kind", "version", "name"),
    [(kind, *each) for kind in ("exports", "phantoms") for each in in_each_release(kind)],
)
def test_every_export_takes_the_same_calls(kind, version, name):
    released, current = INTERFACES[version][kind][name], getattr(interface, kind)()[name]
    assert released.get("members", {}).items() <= current.get("members", {}).items()
    assert set(released.get("bases", [])) <= set(current.get("bases", []))
    parameters = {entry["name"]: entry for entry in current.get("parameters", [])}
    for position, before in enumerate(released.get("parameters", [])):
        now = parameters.pop(before["name"])
        if before["kind"] == "POSITIONAL_OR_KEYWORD":
            assert now == current["parameters"][position]
            assert now["kind"] == before["kind"]
        if "default" in before:
            assert now["default"] == before["default"]
    assert all("default" in new or new["kind"].startswith("VAR") for new in parameters.values())


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
def test_every_exported_class_keeps_its_attributes():
    instances = interface.instances()
    missing = [
        f"{owner}.{name}"
        for version, owner in in_each_release("attributes")
        for name in INTERFACES[version]["attributes"][owner]
        if not hasattr(instances[owner], name)
    ]
    assert missing == []


@pytest.mark.parametrize("version", INTERFACES)
def test_every_module_imports_and_keeps_its_names_with_a_warning_if_they_moved(version):
    missing, silent = [], []
    for path, names in INTERFACES[version]["modules"].items():
        module = import_module(path)
        for name in (name for name in names if f"{path}.{name}" not in REMOVED):
            with warnings.catch_warnings(record=True, action="always") as caught:
                found = hasattr(module, name)
            warned = any(
                each.category is DeprecationWarning and f"{path}.{name} " in str(each.message)
                for each in caught
            )
            # A module that still uses a name holds it, and cannot warn.
            if not (warned or name in vars(module)):
                (silent if found else missing).append(f"{path}.{name}")
    assert (missing, silent) == ([], [])


def test_what_is_listed_as_removed_is_gone():
    pairs = (name.rsplit(".", 1) for name in REMOVED)
    assert [name for path, name in pairs if hasattr(import_module(path), name)] == []


def test_an_old_name_is_an_error_in_the_other_tests():
    with pytest.raises(DeprecationWarning, match="is now"):
        import_module("dtifit_psd.model.design").build_design  # noqa: B018


def test_fit_and_fsl_write_the_same_file_names(tmp_path):
    def written(folder):
        return {path.name.removeprefix("dti_") for path in (tmp_path / folder).iterdir()}

    cli("fit", SAMPLE / "dwi.nii.gz", "-o", tmp_path / "fit/dti")
    names = FSL_FILES | {"tensor", "AD", "RD", "iterations", "status"}
    assert written("fit") == {f"{name}.nii.gz" for name in names} | {"fit.json"}
    inputs = "-k", SAMPLE / "dwi", "-m", SAMPLE / "mask", "-r", SAMPLE / "dwi.bvec"
    cli("fsl", *inputs, "-b", SAMPLE / "dwi.bval", "-o", tmp_path / "fsl/dti")
    assert written("fsl") == {f"{name}.nii.gz" for name in FSL_FILES} | {"fit.json"}


@pytest.mark.parametrize("name", STUDIES)
def test_a_stored_study_opens_whole_and_is_not_fitted_again(stored, name):
    out = stored / name
    files, rows = scan_files(out), table(out)
    said = cli("batch", stored / "bids", out, *STUDIES[name]).stderr
    assert "Fitted 0 scans, skipped 2" in said
    assert scan_files(out) == files
    for before, now in zip(rows, table(out), strict=True):
        assert list(now)[: len(before)] == list(before)
        assert {
            key: value for key, value in before.items() if value != "n/a"
        }.items() <= now.items()


@pytest.mark.parametrize(("version", "name", "options"), LATER_STUDIES)
def test_a_later_study_opens_whole_with_the_same_table(tmp_path, version, name, options):
    out, words = unpacked(version, tmp_path) / name, options.split()
    files, rows = scan_files(out), (out / "study.tsv").read_text()
    assert "Fitted 0 scans, skipped 2" in cli("batch", tmp_path / "bids", out, *words).stderr
    assert scan_files(out) == files
    assert (out / "study.tsv").read_text() == rows


def test_other_settings_still_fit_a_stored_study_again(stored):
    said = cli("batch", stored / "bids", stored / "default", "--method", "ols").stderr
    assert "Fitted 2 scans, skipped 0" in said


@pytest.mark.parametrize("name", STUDIES)
def test_a_new_study_has_the_same_files_keys_and_fingerprints(stored, name):
    old, new = stored / name, stored / "new"
    cli("batch", stored / "bids", new, *STUDIES[name])
    assert set(scan_files(old)) <= set(scan_files(new))
    for path in old.glob("sub-*/dwi/*_fit.json"):
        before, now = (json.loads((out / path.relative_to(old)).read_text()) for out in (old, new))
        assert set(key_paths(before)) <= set(key_paths(now))
        assert now["fingerprint"] == before["fingerprint"]
        assert now["format_version"] == 1


def test_the_default_fit_gives_the_stored_tensors(stored):
    cli("batch", stored / "bids", stored / "new")
    pattern = "sub-01/dwi/*diffusivity_dwimap.nii.gz"
    before, now = (load(next((stored / out).glob(pattern))) for out in ("default", "new"))
    assert before.any()
    np.testing.assert_allclose(now, before, rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.* is now :DeprecationWarning")
def test_renamed_arguments_and_attributes_answer_to_their_released_names():
    from dtifit_psd.model.design import build_design
    from dtifit_psd.model.fitting import VoxelFit
    from dtifit_psd.model.gradients import RawTable, interpret
    from dtifit_psd.model.least_squares import weighted_fit
    from dtifit_psd.model.maps import Maps, Orientation
    from dtifit_psd.model.nonlinear import refine
    from dtifit_psd.model.robust import RobustWeights, is_outlier
    from dtifit_psd.model.samples import Stored, observe
    from dtifit_psd.model.settings import FitSettings, TableOptions

    from dtifit_psd.pipeline.chunks import Job, Voxels
    from dtifit_psd.pipeline.run import Reporter

    signal, bvals, bvecs, _ = noisy_voxels(5)
    scheme = interpret(RawTable(bvals, bvecs), len(bvals), TableOptions(), Notes())
    design, stored = build_design(scheme, FitSettings()), Stored(signal.T)
    weights = np.random.default_rng(0).random(signal.T.shape)

    observations = observe(design, design.matrix, stored, prior=weights)
    assert observations.prior is weights
    assert replace(observations, prior=None).sample_weights is None
    linear = weighted_fit(design.matrix, observations.log_signal, prior=weights)
    expected = weighted_fit(design.matrix, observations.log_signal, weights)
    np.testing.assert_allclose(linear.coefficients, expected.coefficients)

    robust = RobustWeights(prior=weights, doubt=-weights, fell_back=None)._replace(prior=None)
    assert (robust.prior, robust.sample_weights) == (None, None)
    np.testing.assert_array_equal(is_outlier(doubt=robust.doubt), weights >= 0.5)

    voxels = Voxels(signal.T, np.arange(5), weights, shape=(5, 1, 1))
    np.testing.assert_array_equal(voxels.prior(), weights)
    fitted = Job(design, ("FA",), masked=True, tallies=("outliers",)).run(voxels)
    assert set(fitted.tallies) == {"outliers"}

    assert Reporter(maps=(), tallies=("outliers",), render=None).slice_sums == ("outliers",)

    fit = VoxelFit(design, stored)
    refine(
        design.matrix,
        seen=observations,
        start=fit.estimate,
        floor=fit.floor,
        settings=design.settings,
    )
    fit.estimate.doubt = weights
    maps = Maps(fit, Orientation())
    np.testing.assert_array_equal(maps.doubt, weights)


def test_all_the_maps_of_0_2_1_are_enough_for_all(tmp_path):
    """That version had no error bars for kurtosis, and no names for them."""
    words = "batch", unpacked("0.2.1", tmp_path) / "bids", tmp_path / "new", "--model", "dki"
    cli(*words, "--maps", "all")
    for path in tmp_path.glob("new/sub-*/dwi/*_fit.json"):
        record = json.loads(path.read_text())
        del record["findings"]
        path.write_text(json.dumps(record))
    for path in tmp_path.glob("new/sub-*/dwi/*ksd_dwimap.*"):
        path.unlink()
    assert "Fitted 0 scans, skipped 2" in cli(*words, "--maps", "all").stderr
    assert "Fitted 2 scans" in cli(*words, "--maps", "MK_sd").stderr
