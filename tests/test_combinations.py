"""Where features meet: each must still do its part, and together they must find the truth."""

import numpy as np
import pytest
from support import SAMPLE, Fit, arrays, cli, write_scan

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
