"""Where features meet: each must still do its part, and together they must find the truth."""

from itertools import product

import nibabel as nib
import numpy as np
import pytest
from support import SAMPLE, Fit, arrays, cli, noisy_voxels, signal_of, tensors_with, write_scan

import dtifit_psd
from dtifit_psd.phantom import Phantom, gradient_scheme


def test_every_front_end_passes_on_the_automatic_masks_warning(tmp_path):
    data, bvals, bvecs = arrays(SAMPLE)
    slab = write_scan(tmp_path / "slab", data[:, :, 4:8], bvals, bvecs)
    warning = f"{slab}: --mask auto expects a whole human head"
    assert warning in Fit(tmp_path, slab, "--mask", "auto", "--quiet").said
    assert warning in cli("check", slab, "--mask", "auto").output
    with pytest.warns(dtifit_psd.InputWarning, match="expects a whole human head"):
        dtifit_psd.fit(slab, mask="auto")


def test_a_scan_with_nothing_to_denoise_is_summarised(tmp_path):
    _, bvals, bvecs = arrays(SAMPLE)
    rising = np.random.default_rng(0).normal(500 + bvals / 10, 5, (6, 6, 6, len(bvals)))
    found = Fit(tmp_path, write_scan(tmp_path / "scan", rising, bvals, bvecs), "--denoise", "local")
    assert "nothing was denoised" in found.said
    assert "Denoised with" not in found.said


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
@pytest.mark.parametrize("s0", ["fit", "measured"])
def test_wild_negative_samples_neither_end_nor_spoil_a_non_linear_fit(s0):
    _, bvals, bvecs, _ = noisy_voxels(1)
    rng, shape = np.random.default_rng(0), (3000, len(bvals))
    wild = -(10 ** rng.uniform(100, 308, shape))
    data = np.where(rng.random(shape) < 0.1, wild, rng.choice([0, 1, 500.0], shape))
    found, with_zeros = (
        dtifit_psd.fit(samples, bvals, bvecs, np.ones(len(data)), method="nlls", s0=s0)
        for samples in (data, data.clip(0))
    )
    assert np.isfinite(found.tensor).all()
    np.testing.assert_allclose(found.tensor, with_zeros.tensor)


class Spoilt:
    """A smooth field of tensors in two series, under a gradient field, with samples lost."""

    def __init__(self, dropout):
        rng, shape = np.random.default_rng(0), (9, 8, 6)
        self.bvals, self.bvecs = gradient_scheme({0: 6, 700: 24, 1400: 24})
        ramp = np.indices(shape).sum(axis=0)[..., None, None] / 100
        self.truth = (1 + ramp) * tensors_with((1.3e-3, 0.6e-3, 0.4e-3), 1, rng)
        deviation = rng.normal(0, 0.05, (*shape, 3, 3))
        self.grad_dev = deviation.mT.reshape(*shape, 9)
        distortion = np.eye(3) + deviation
        self.clean = signal_of(distortion.mT @ self.truth @ distortion, self.bvals, self.bvecs)
        self.data = self.clean + rng.normal(0, 1, self.clean.shape)
        self.weights = np.ones_like(self.data)
        self.data[:3, :, :, 10], self.weights[:3, :, :, 10] = 5000, 0
        self.data[:, :2, :, 1] = self.data[:, 3, :, 12] = 0  # fill
        self.data[4, :, :, 40] = np.nan
        if dropout:
            self.data[:, :, 2, [4, 20]] *= 0.3

    def fit(self, **options):
        order = np.r_[0:3, 6:30, 3:6, 30:54]  # each series has its references
        series = [nib.Nifti1Image(self.data[..., rows], np.eye(4)) for rows in np.split(order, 2)]
        table = self.bvals[order], self.bvecs[order]
        companions = {"weights": self.weights[..., order], "grad_dev": self.grad_dev}
        return dtifit_psd.fit(series, *table, **companions, **options), order


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
@pytest.mark.parametrize("s0", ["fit", "measured"])
@pytest.mark.parametrize(
    ("method", "model", "denoise"),
    [
        *product(("ols", "iwls", "robust", "nlls"), ["dti"], (None, "local", "tgv")),
        *product(("ols", "iwls", "robust", "nlls"), ["dki"], [None]),
    ],
)
def test_all_features_at_once_find_the_truth(method, model, denoise, s0):
    scan = Spoilt(dropout=method == "robust")
    found, order = scan.fit(method=method, model=model, denoise=denoise, s0=s0)
    np.testing.assert_allclose(found.tensor, scan.truth, atol=2e-5)
    np.testing.assert_allclose(found.s0, 1000, rtol=0.01)
    np.testing.assert_allclose(found.map("predicted"), scan.clean[..., order], atol=8)
    if model == "dki":
        assert 0 <= found.mk.min() <= found.mk.max() < 0.05


def test_series_of_unequal_gain_get_one_warning_however_they_were_joined(tmp_path):
    phantom = Phantom(shape=(24, 28, 20), shells={0: 2, 1000: 18}, snr=40)
    bvals, bvecs = gradient_scheme(phantom.shells)
    data = np.stack(list(phantom.volumes()), axis=-1).astype(np.float32)
    rows = [0, *range(2, 11)], [1, *range(11, 20)]
    data[..., rows[1]] *= 1.4
    first, second, whole = (
        write_scan(tmp_path / str(n), data[..., own], bvals[own], bvecs[own])
        for n, own in enumerate((*rows, rows[0] + rows[1]))
    )
    (warning,) = Fit(tmp_path, first, second).record["warnings"]
    assert "1.40 times as bright" in warning
    (warning,) = Fit(tmp_path, whole).record["warnings"]
    assert "runs of different gain" in warning
    with pytest.warns(dtifit_psd.InputWarning) as given:
        dtifit_psd.fit([first, second])
    assert len(given) == 1
