"""A scan that was denoised beforehand is told from one that is raw or only interpolated."""

import numpy as np
import pytest
from dipy.denoise.localpca import mppca
from scipy import ndimage
from support import (
    REAL,
    Fit,
    arrays,
    load,
    needs,
    needs_real_scans,
    run,
    save,
    signal_of,
    write_scan,
)

import dtifit_psd
from dtifit_psd.phantom import Phantom, gradient_scheme, rician
from dtifit_psd.pipeline.noise_check import measure, was_denoised
from dtifit_psd.uncertainty.prior_denoising import SIGNS

BVALS, BVECS = gradient_scheme({0: 2, 1000: 30})
SAID = "denoised already"


@pytest.fixture(scope="module")
def raw():
    mask, tensors = Phantom(shape=(36, 40, 20)).anatomy()
    data = np.zeros((*mask.shape, len(BVALS)))
    data[mask] = signal_of(tensors, BVALS, BVECS)
    return rician(data[:, :, 7:13], 50, np.random.default_rng(0))


@pytest.fixture(scope="module")
def denoised(raw):
    return mppca(raw, patch_radius=2)


def is_flagged(*scan, **options):
    source = dtifit_psd.fit(*scan, solver="none", **options).origin.source
    return was_denoised(source.voxels, source.table)


def shifted(data):
    shifts = np.random.default_rng(1).uniform(-0.5, 0.5, (data.shape[3], 3))
    volumes = zip(np.moveaxis(data, 3, 0), shifts, strict=True)
    return np.stack([ndimage.shift(*pair, mode="nearest") for pair in volumes], axis=3)


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data,
        shifted,
        lambda data: ndimage.zoom(data, (2, 2, 1, 1), order=1),
        lambda data: data[:, :, 2:4],
        np.round,
    ],
)
def test_denoising_is_told_from_interpolation(raw, denoised, change):
    assert not is_flagged(change(raw), BVALS, BVECS)
    assert is_flagged(change(denoised), BVALS, BVECS)


def test_smoothing_is_not_denoising(raw):
    """It leaves each volume its own noise, so the error bars stay right."""
    assert not is_flagged(ndimage.gaussian_filter(raw, (0.6, 0.6, 0.6, 0)), BVALS, BVECS)


def test_absent_samples_neither_hide_it_nor_feign_it(raw, denoised):
    weights = np.random.default_rng(0).random(raw.shape) > 0.002
    assert not is_flagged(np.where(weights, raw, 9999), BVALS, BVECS, weights=weights)
    assert is_flagged(np.where(weights, denoised, 9999), BVALS, BVECS, weights=weights)


@needs("dwidenoise")
def test_each_use_of_the_noise_warns_once_after_dwidenoise(tmp_path, raw):
    run("dwidenoise", save(tmp_path / "raw.nii", raw), tmp_path / "out.nii", "-quiet")
    dwi = write_scan(tmp_path, load(tmp_path / "out.nii"), BVALS, BVECS)
    assert SAID not in Fit(tmp_path, dwi).said
    for words in (["--maps", "FA_sd", "--report"], ["--maps", "SNR"], ["--denoise", "local"]):
        assert Fit(tmp_path, dwi, *words).said.count(SAID) == 1
    reported = Fit(tmp_path, dwi, "--report")
    assert SAID in reported.said
    assert SAID not in "".join(reported.record["quality"]["concerns"])


def test_a_result_warns_when_its_error_bars_are_asked_for(denoised):
    result = dtifit_psd.fit(denoised, BVALS, BVECS)
    with pytest.warns(dtifit_psd.InputWarning, match=SAID):
        assert result.fa_sd.any()


@needs_real_scans
@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
@pytest.mark.parametrize("name", ["xa30_ap", "siemens_sag_ap", "vt_dki_nrrd"])
def test_eddy_currents_and_interpolation_in_real_scans_are_not_denoising(name):
    assert not is_flagged(REAL / name / "dwi.nii.gz")


@needs_real_scans
@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
def test_mppca_is_told_where_artefacts_kept_many_components():
    data, bvals, bvecs = arrays(REAL / "siemens_sag_ap")
    assert is_flagged(mppca(data[25:57, 25:57, 25:31], patch_radius=2), bvals, bvecs)


@pytest.mark.parametrize(("first_look", "expected"), [(1.0, 1.0), (0.96, 0.9), (None, 0.9)])
def test_only_a_clear_first_look_spares_the_whole_sample(raw, first_look, expected):
    source, looks = dtifit_psd.fit(raw, BVALS, BVECS).origin.source, [first_look, 0.9]
    sign = SIGNS[0]._replace(statistic=lambda signal, table: looks.pop(0))
    assert measure(source.voxels, source.table, sign) == expected
