"""`--model dki`: against known tensors, with each option and format."""

import json

import numpy as np
import pytest
from kurtosis_support import (
    BVALS,
    BVECS,
    DIPY_NAMES,
    KURTOSIS,
    MRTRIX_NAMES,
    SCALAR_MAPS,
    SHAPE,
    TENSOR,
    TILT,
    KurtosisFit,
    full_tensor,
    image,
    known_tissue,
    model_signal,
    oblique,
    rotated,
    with_noise,
)
from support import (
    Fit,
    cli,
    load,
    save,
    write_scan,
)

import dtifit_psd
from dtifit_psd import Status
from dtifit_psd.io.output.storage import TENSOR_FORMATS
from dtifit_psd.phantom import KURTOSIS_PHANTOM, gradient_scheme


def fit_command(folder, signal, *words, table=(BVALS, BVECS), affine=None):
    dwi = write_scan(folder, image(signal), table[0], table[1].T, affine)
    return Fit(folder, dwi, "--model", "dki", *words)


def assert_truth(fit, tolerance=1e-4):
    assert np.abs(fit.tensor.reshape(-1, 3, 3) - TENSOR).max() < tolerance * 1e-3
    assert np.abs(full_tensor(fit["kurtosis"].reshape(-1, 15)) - KURTOSIS).max() < tolerance


@pytest.mark.parametrize("s0", ["fit", "measured"])
@pytest.mark.parametrize("method", ["ols", "wls", "iwls", "robust"])
def test_known_tensors_are_recovered(tmp_path, both_paths, method, s0):
    fit = fit_command(tmp_path, model_signal(TENSOR, KURTOSIS), "--method", method, "--s0", s0)
    assert_truth(fit)
    assert fit["S0"] == pytest.approx(1000, rel=1e-5)
    assert not fit.record["warnings"]


def test_shells_can_be_chosen(tmp_path):
    table = gradient_scheme({0: 2, 700: 12, 2000: 30, 5000: 10})
    signal = np.where(table[0] < 5000, model_signal(TENSOR, KURTOSIS, *table), 50)
    for words in (["--bmax", 3000], ["--shells", "0,700,2000"]):
        assert_truth(fit_command(tmp_path, signal, *words, table=table))


def test_weights_and_missing_samples_leave_bad_samples_out(tmp_path, both_paths):
    signal = model_signal(TENSOR, KURTOSIS)
    bad = (np.random.default_rng(0).random(signal.shape) < 0.08) & (BVALS > 0)
    weights = save(tmp_path / "weights.nii.gz", image(np.where(bad, 0, 0.7)))
    assert_truth(fit_command(tmp_path, np.where(bad, 900, signal), "--weights", weights))
    assert_truth(fit_command(tmp_path, np.where(bad, np.nan, signal)))


def test_a_weight_of_two_is_a_repeated_volume(tmp_path):
    signal, twice = with_noise(model_signal(TENSOR, KURTOSIS), 40), np.arange(0, len(BVALS), 3)
    weights = np.ones_like(signal)
    weights[:, twice] = 2
    weighted = fit_command(tmp_path, signal, "--weights", save(tmp_path / "w.nii", image(weights)))
    order = np.append(np.arange(len(BVALS)), twice)
    repeated = fit_command(tmp_path, signal[:, order], table=(BVALS[order], BVECS[order]))
    assert weighted.record["voxels"]["constrained"] > 12
    np.testing.assert_allclose(weighted["kurtosis"], repeated["kurtosis"], atol=1e-3)


def test_a_voxel_that_loses_a_shell_fails_alone(tmp_path):
    signal = model_signal(TENSOR, KURTOSIS)
    signal[0, BVALS == 2000] = np.nan
    fit = fit_command(tmp_path, signal)
    assert fit["status"].ravel()[0] == Status.FAILED
    assert fit["MK"].ravel()[0] == 0 and fit["MK"].ravel()[1:].min() > 0


def test_the_robust_method_sees_through_dropout(tmp_path):
    tissue = known_tissue(480)
    signal = with_noise(model_signal(*tissue), 15)
    sound = KurtosisFit(signal)["MK"]
    signal[:, [6, 15, 30]] *= 0.3
    dwi = write_scan(tmp_path, signal.reshape(16, 15, 2, -1), BVALS, BVECS.T)
    plain, robust = (
        np.abs(
            Fit(tmp_path, dwi, "--model", "dki", "--method", method)["MK"].ravel() - sound
        ).mean()
        for method in ("iwls", "robust")
    )
    assert robust < plain / 3


def test_gradient_deviations_are_undone(tmp_path, both_paths):
    deviations = np.random.default_rng(1).normal(0, 0.05, (len(TENSOR), 3, 3))
    signal = np.vstack(
        [
            model_signal(tensor[None], kurtosis[None], BVALS, BVECS @ (np.eye(3) + deviation).T)
            for tensor, kurtosis, deviation in zip(TENSOR, KURTOSIS, deviations, strict=True)
        ]
    )
    field = save(tmp_path / "field.nii.gz", image(deviations.mT))
    fit = fit_command(tmp_path, signal, "--grad-dev", field)
    assert_truth(fit)
    assert fit["MK"].ravel() == pytest.approx(
        KurtosisFit(model_signal(TENSOR, KURTOSIS))["MK"], 1e-4
    )


def test_a_uniform_deviation_is_constrained_as_its_own_table_is(tmp_path):
    signal, floor = with_noise(model_signal(TENSOR, KURTOSIS), 150), ["--min-eigenvalue", 5e-4]
    deviation = np.tile((1.1 * TILT - np.eye(3)).T.ravel(), (len(signal), 1))
    field = save(tmp_path / "field.nii.gz", image(deviation))
    undone = fit_command(tmp_path, signal, *floor, "--grad-dev", field)
    direct = fit_command(tmp_path, signal, *floor, table=(1.21 * BVALS, BVECS @ TILT.T))
    assert direct["L3"].min() == pytest.approx(5e-4, 1e-4)
    np.testing.assert_allclose(undone["kurtosis"], direct["kurtosis"], atol=1e-3)


@pytest.mark.parametrize("handedness", [-1, 1])
@pytest.mark.parametrize("tensor_format", TENSOR_FORMATS)
def test_each_format_has_its_frame_and_order(tmp_path, tensor_format, handedness):
    words = "--tensor-format", tensor_format
    fit = fit_command(tmp_path, model_signal(TENSOR, KURTOSIS), *words, affine=oblique(handedness))
    to_voxel = np.diag([-handedness, 1, 1])
    to_world = TILT * [handedness, 1, 1] @ to_voxel
    frames = {"fsl": np.eye(3), "mrtrix": to_world, "nrrd": to_world}
    names = MRTRIX_NAMES if tensor_format == "mrtrix" else DIPY_NAMES
    assert fit["kurtosis"].shape == (*SHAPE, 15)
    found = full_tensor(fit["kurtosis"].reshape(-1, 15), names)
    assert np.abs(found - rotated(KURTOSIS, frames.get(tensor_format, to_voxel))).max() < 1e-4


def test_python_gives_the_commands_maps(tmp_path):
    signal = with_noise(model_signal(TENSOR, KURTOSIS), 60)
    command = fit_command(tmp_path, signal, "--maps", "all", "--kurtosis-bound", "monotone")
    result = dtifit_psd.fit(image(signal), BVALS, BVECS, model="dki", kurtosis_bound="monotone")
    for name in ("kurtosis", *SCALAR_MAPS):
        np.testing.assert_allclose(getattr(result, name.lower()), command[name], atol=1e-5)


def test_the_demo_recovers_its_phantoms_kurtosis(tmp_path):
    assert "dki_MK.nii.gz" in cli("demo", tmp_path, "--model", "dki").stderr
    assert not json.loads((tmp_path / "dki_fit.json").read_text())["warnings"]
    mask, tensors = KURTOSIS_PHANTOM.anatomy()
    grey = np.isclose(tensors, 0.85e-3 * np.eye(3)).all(axis=(1, 2))
    found = np.median(load(tmp_path / "dki_MK.nii.gz")[mask][grey])
    assert found == pytest.approx(KURTOSIS_PHANTOM.restriction / 0.85e-3, abs=0.02)
