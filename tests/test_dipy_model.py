"""`PositiveTensorModel` under DIPY's own tests, and with each argument of DIPY's fit methods."""

import inspect
import warnings

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import dti
from dipy.reconst.tests import test_dti as dipy_tests
from support import noisy_voxels

import dtifit_psd
from dtifit_psd import PositiveTensorModel

DIPY_TESTS = [name for name in vars(dipy_tests) if name.startswith("test_")]
# Each differs on purpose, as docs/switching.md explains. The value is the line that fails.
DIFFERENCES = {
    "test_wls_and_ls_fit": "sphericity(evals)",  # the floor is 1e-9, twice DIPY's here
    "test_nlls_fit_tensor": "tensor_model.fit, Y_less",  # three volumes are refused
    "test_restore": "tensor_model.fit, Y.copy()",  # `sigma` is not used, so -1 is no failure
}
DATA, BVALS, BVECS, _ = noisy_voxels(60, noise=15, eigenvalues=(1.4e-3, 6e-4, 4e-4))
TABLE = gradient_table(BVALS, bvecs=BVECS)
DipyModel = dti.TensorModel


@pytest.mark.parametrize("name", DIPY_TESTS)
def test_dipys_own_tests_pass_with_our_model(monkeypatch, request, name):
    test = getattr(dipy_tests, name)
    needs_config = "pytestconfig" in inspect.signature(test).parameters
    fixtures = [request.getfixturevalue("pytestconfig")] if needs_config else []
    monkeypatch.setattr(dti, "TensorModel", PositiveTensorModel)
    monkeypatch.setattr(dipy_tests, "TensorModel", PositiveTensorModel)
    np.random.seed(0)  # noqa: NPY002 - DIPY's tests draw from the global generator
    with warnings.catch_warnings(action="ignore"):
        if name not in DIFFERENCES:
            test(*fixtures)
            return
        with pytest.raises((AssertionError, dtifit_psd.InputError)) as failure:
            test(*fixtures)
    assert DIFFERENCES[name] in str(failure.traceback[1].statement)


@pytest.mark.parametrize("method", dti.common_fit_methods)
def test_every_argument_of_every_method_is_taken(method):
    parameters = inspect.signature(dti.common_fit_methods[method]).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}
    fit = PositiveTensorModel(TABLE, fit_method=method, min_signal=1, **defaults).fit(DATA)
    np.testing.assert_allclose(fit.fa, DipyModel(TABLE).fit(DATA).fa, atol=0.05)


def test_restores_sigma_is_no_centring_and_its_outliers_are_marked():
    data = DATA.copy()
    data[:, 7] /= 5
    model = PositiveTensorModel(TABLE, fit_method="RESTORE", sigma=15.0, exclude=[3])
    model.fit(data, mask=np.arange(60) > 0)
    kept = model.extra["robust"]
    assert not kept[0].any() and not kept[:, 3].any()
    assert kept[1:, 7].mean() < 0.1 and np.delete(kept, [3, 7], axis=1)[1:].mean() > 0.98


@pytest.mark.parametrize("options", [{"fit_method": "WLS"}, {"fit_method": "OLS"}])
def test_min_signal_weights_and_leverages_mean_what_they_do_in_dipy(options):
    mask = np.arange(60) % 2 == 0
    options = options | {"min_signal": 300, "return_leverages": True}
    if options["fit_method"] == "WLS":
        options["weights"] = np.random.default_rng(0).uniform(0.2, 3, DATA[mask].shape)
    ours, theirs = (kind(TABLE, **options) for kind in (PositiveTensorModel, DipyModel))
    tensors = (model.fit(DATA, mask=mask).quadratic_form for model in (ours, theirs))
    np.testing.assert_allclose(*tensors, atol=1e-11)
    np.testing.assert_allclose(ours.extra["leverages"], theirs.extra["leverages"], atol=1e-8)


def test_empty_slices_do_not_end_a_loop():
    model = PositiveTensorModel(TABLE, fit_method="RWLS")
    for data, mask in ((DATA, np.zeros(60, bool)), (0 * DATA, np.ones(60, bool))):
        assert not model.fit(data, mask=mask).fa.any()
        assert model.extra["robust"].shape == DATA.shape
    with pytest.raises(ValueError, match="shape"):
        model.fit(DATA, mask=np.zeros(5, bool))


def test_failed_voxels_are_nan_on_request():
    data = DATA.copy()
    data[4, 2:] = np.nan
    with pytest.warns(dtifit_psd.InputWarning, match="could not be fitted"):
        fit = PositiveTensorModel(TABLE, fit_method="NLLS", fail_is_nan=True).fit(data)
    assert np.flatnonzero(np.isnan(fit.S0_hat)).tolist() == [4]
