"""Where features meet: each must still do its part, and together they must find the truth."""

import numpy as np
import pytest
from support import SAMPLE, Fit, arrays, cli, noisy_voxels, write_scan

import dtifit_psd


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
