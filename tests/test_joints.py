"""The joints of the one path: declarations, kept parameters, volume stages and weights of zero."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from support import SAMPLE, Fit, arrays, load, save, write_scan

import dtifit_psd
from dtifit_psd.models import MODELS
from dtifit_psd.models.design import load_model
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import KURTOSIS_PHANTOM, Phantom, gradient_scheme
from dtifit_psd.pipeline import chunks, passes
from dtifit_psd.pipeline.request import Inputs, Outputs
from dtifit_psd.pipeline.run import run_fit

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")


def two_shells(shape=(12, 12, 10)):
    phantom = replace(KURTOSIS_PHANTOM, shape=shape)
    data = np.stack(list(phantom.volumes()), axis=-1).astype(float)
    return data, *gradient_scheme(phantom.shells), phantom.anatomy()[0]


@pytest.mark.parametrize("model", MODELS)
def test_every_declared_map_has_a_recipe_and_is_an_attribute(model):
    recipes = load_model(FitSettings(model=model)).recipes
    assert set(recipes) == {m.name for m in MODELS[model].maps if m.needs in (None, "samples")}
    result = dtifit_psd.fit(*two_shells(), model=model, align=True, voxel_size=8)
    for name in MODELS[model].names():
        is_lacking = MODELS[model].map_named[name].needs in (
            *MODELS[model].lacks,
            "a reversed pair",
        )
        if not is_lacking and name != "outliers":
            np.testing.assert_array_equal(getattr(result, name.lower()), result.map(name))


def test_non_linear_kurtosis_is_the_optimum_that_scipy_finds():
    data, bvals, bvecs, mask = two_shells()
    signal = data[mask][::8]
    linear, found = (
        dtifit_psd.fit(signal, bvals, bvecs, model="dki", method=m) for m in ("iwls", "nlls")
    )
    before, after = (np.square(fit.predicted - signal).sum(axis=1) for fit in (linear, found))
    assert (after <= before).all()
    assert found.mk.min() >= 0
    matrix = found.origin.job.design.matrix
    matrix = matrix / np.linalg.norm(matrix, axis=0)
    free = np.flatnonzero(~dtifit_psd.Status.CONSTRAINED.is_set(found.status))
    assert 10 < len(free) < len(signal)
    for voxel in free[:10]:
        start = np.linalg.lstsq(matrix, np.log(signal[voxel]))[0]
        best = least_squares(lambda x, v=voxel: np.exp(matrix @ x) - signal[v], start, method="lm")
        assert after[voxel] == pytest.approx(2 * best.cost, rel=1e-6)


@pytest.mark.parametrize("options", [{"denoise": "tgv"}, {"method": "robust", "s0": "measured"}])
def test_a_result_gives_and_saves_any_map_without_fitting_again(tmp_path, monkeypatch, options):
    words = [word for name, value in options.items() for word in (f"--{name}", value)]
    written = Fit(tmp_path, SAMPLE / "dwi.nii.gz", "--maps", "all", *words)
    result = dtifit_psd.fit(SAMPLE / "dwi.nii.gz", **options)
    monkeypatch.setattr(chunks, "fit_voxels", None)
    monkeypatch.setattr(passes, "_denoise", None)
    paths = result.save(tmp_path / "dti", "all")
    assert {path.name for path in paths} == {*written.record["files"], "dti_fit.json"}
    for path in paths[:-1]:
        np.testing.assert_allclose(
            load(path), load(written.prefix.with_name(path.name)), 1e-5, 1e-12
        )
    np.testing.assert_allclose(result.noise, written["noise"], 1e-6)
    record = json.loads(paths[-1].read_text())
    for key in ("voxels", "samples", "findings", "maps_unavailable", "outliers", "denoising"):
        assert record.get(key) == written.record.get(key)


@pytest.mark.parametrize("masked", [False, True])
def test_a_volume_stage_changes_the_samples_and_the_table(tmp_path, clean, masked):
    data, bvals, bvecs = arrays(SAMPLE)
    weights = np.ones_like(data)
    data[5:9, :, :, 4], weights[5:9, :, :, 4] = 1e4, 0

    def halve_b_and_double_s0(volumes, notes):
        assert np.isnan(volumes.signal[4, :, :, 5:9]).all()
        table = replace(volumes.table, bvals=volumes.table.bvals / 2)
        return volumes._replace(signal=2 * volumes.signal, table=table)

    inputs = Inputs(
        write_scan(tmp_path, data, bvals, bvecs),
        auto_mask=masked,
        weights=save(tmp_path / "weights.nii.gz", weights),
    )
    for name, stages in (("plain", ()), ("staged", (halve_b_and_double_s0,))):
        outputs = Outputs(tmp_path / name, ("MD", "S0"))
        record = run_fit(replace(inputs, stages=stages), FitSettings(), outputs, Notes())
    assert record["shells"][-1]["b"] == 500
    for name in ("MD", "S0"):
        plain, staged = (load(tmp_path / f"{fit}_{name}.nii.gz") for fit in ("plain", "staged"))
        inside = load(SAMPLE / "mask.nii.gz") > 0
        np.testing.assert_array_equal(staged > 0, plain > 0)
        np.testing.assert_allclose(staged[inside], 2 * plain[inside], rtol=1e-4)


@pytest.mark.parametrize("form", ["image", "outlier map"])
def test_samples_without_weight_have_no_part_in_anything(tmp_path, form):
    phantom = Phantom(shape=(32, 36, 24), snr=30)
    data = np.stack(list(phantom.volumes()), axis=-1).astype(np.float32)
    weights = np.ones_like(data)
    weights[..., 7] = weights[:, :, :12, 9] = 0
    affine = np.diag([-5.0, 5, 5, 1])
    path = save(tmp_path / "weights.nii.gz", weights, affine)
    if form == "outlier map":
        np.savetxt(path := tmp_path / "outliers.txt", 1 - weights[0, 0].T, "%d")
    words = "--weights", path, "--mask", "auto", "--maps", "FA,mask,noise", "--report"
    table = *gradient_scheme(phantom.shells), affine
    sound = Fit(tmp_path, write_scan(tmp_path / "a", data, *table), *words, "--exclude", "7")
    spoilt = Fit(tmp_path, write_scan(tmp_path / "a", np.where(weights, data, 9e3), *table), *words)
    for name in ("FA", "mask", "noise"):
        np.testing.assert_allclose(spoilt[name], sound[name], 1e-6)
    for key in ("volumes_used", "warnings"):
        assert spoilt.record[key] == sound.record[key]
    assert spoilt.record["quality"] == sound.record["quality"]


def test_weights_that_leave_too_few_volumes_are_named():
    with pytest.raises(dtifit_psd.InputError, match="weights are all zero in volumes 5, 6"):
        dtifit_psd.fit(*arrays(SAMPLE), weights=np.arange(len(arrays(SAMPLE)[1])) < 5)


def test_volumes_are_chosen_by_any_iterable_but_not_by_flags():
    scan = arrays(SAMPLE)
    used = dtifit_psd.fit(*scan, shells={0, 1000}, exclude=iter([3, 5])).volumes_used
    assert set(range(len(scan[1]))) - set(used) == {3, 5}
    with pytest.raises(dtifit_psd.InputError, match="Give volume numbers"):
        dtifit_psd.fit(*scan, exclude=np.arange(len(scan[1])) == 9)


@pytest.mark.parametrize(
    ("words", "is_offered"),
    [("", True), ("--solver short-step", False), ("--denoise tgv", False), ("--maps FA_sd", True)],
)
def test_another_model_is_advised_only_where_it_would_be_accepted(tmp_path, words, is_offered):
    said = Fit(tmp_path, write_scan(tmp_path, *two_shells()[:3]), *words.split()).said
    assert "--bmax 1000" in said
    assert ("--model dki" in said) == is_offered
