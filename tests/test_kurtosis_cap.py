"""The cap on the kurtosis, and the limit on S0."""

import numpy as np
import pytest
from kurtosis_support import (
    BVALS,
    BVECS,
    KurtosisFit,
    along,
    known_tissue,
    model_signal,
    with_noise,
)
from scipy.optimize import minimize
from support import signal_of, tensors_with

import dtifit_psd
from dtifit_psd.fitting import quartics
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.models.kurtosis import constraint, model
from dtifit_psd.phantom import spread_directions

pytestmark = pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
SPHERE = spread_directions(1000)


def thin_tracts(count):
    tensors = tensors_with((1.7e-3, 1e-4, 5e-5), count, np.random.default_rng(0))
    return with_noise(signal_of(tensors, BVALS, BVECS), 50)


def largest_kurtosis(fit):
    quartic = along(fit.kurtosis, SPHERE) * fit["MD"][:, None] ** 2
    return (quartic / along(fit.tensor, SPHERE) ** 2).max(axis=1)


@pytest.mark.parametrize("bound", ["decay", "monotone"])
def test_the_cap_changes_only_the_voxels_that_break_it(both_paths, monkeypatch, bound):
    signal = thin_tracts(60)
    capped = KurtosisFit(signal, kurtosis_bound=bound)
    monkeypatch.setattr(
        model, "constrain_kurtosis", lambda *a, **_: constraint.constrain_kurtosis(*a)
    )
    free = KurtosisFit(signal, kurtosis_bound=bound)
    held, before = capped["implausible"] > 0, np.max([free[n] for n in ("MK", "AK", "RK")], 0)
    assert 5 < held.sum() < 55 and np.array_equal(held, before > 6)
    assert largest_kurtosis(capped)[held].max() <= 6 + 1e-6
    for name in ("MK", "tensor", "status", "gap"):
        np.testing.assert_array_equal(capped[name][~held], free[name][~held])


def test_a_capped_fit_is_as_good_as_scipy_finds_on_sampled_directions():
    signal = thin_tracts(60)
    fit = KurtosisFit(signal, method="wls")
    b, directions = BVALS[:, None] / 1e3, spread_directions(300)
    columns = [b**0, b * b / 6 * quartics.monomials_at(BVECS), -b * outer_products(BVECS)]
    of_v, of_d = quartics.monomials_at(directions), outer_products(directions)

    def room(x):
        v, d = of_v @ x[1:16], of_d @ x[16:]
        return np.concatenate([v, 3 * d - v, 6 * d * d - v])

    matrix, held = np.hstack(columns), np.flatnonzero(fit["implausible"])[:3]
    assert len(held) == 3
    for samples, predicted in zip(signal[held], fit["predicted"][held], strict=True):

        def cost(x, samples=samples):
            return np.sum((samples / 1e3 * (matrix @ x - np.log(samples))) ** 2)

        ours = np.linalg.lstsq(matrix, np.log(predicted))[0]
        best = minimize(cost, ours, method="SLSQP", constraints={"type": "ineq", "fun": room})
        assert room(best.x).min() > -1e-5 and cost(ours) < 1.03 * best.fun


@pytest.mark.parametrize("method", ["ols", "wls", "iwls", "robust", "nlls"])
@pytest.mark.parametrize("deviation", [0, 0.15])
def test_dark_voxels_and_lost_references_give_bounded_maps(method, deviation):
    rng = np.random.default_rng(0)
    signal = model_signal(*known_tissue(300)) * rng.uniform(0, 0.05, (300, 1))
    signal += rng.normal(0, 8, signal.shape)
    signal[:, BVALS == 0] -= rng.uniform(0, 30, (300, 1))
    field = rng.normal(0, deviation, (300, 9)) if deviation else None
    result = dtifit_psd.fit(signal, BVALS, BVECS, model="dki", method=method, grad_dev=field)
    assert max(result.mk.max(), result.ak.max(), result.rk.max()) <= 6 + 1e-5
    assert (result.s0 <= 3 * signal.max(axis=1)).all()
