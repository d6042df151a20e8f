"""Any combination of options gives sound maps or a clear refusal, by whichever way it comes in."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from support import FSL_ORDER, cli, load, save

import dtifit_psd
from dtifit_psd.cli.main import main
from dtifit_psd.fitting.settings import DENOISERS, METHODS, S0_RULES
from dtifit_psd.models import MODELS
from dtifit_psd.phantom import KURTOSIS_PHANTOM

DROPPED = 11  # a volume


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("phantom")
    phantom = replace(KURTOSIS_PHANTOM, shape=(16, 18, 14), shells={0: 3, 700: 16, 1400: 17})
    replace(phantom, snr=80).write(folder)
    return folder


def draw(seed):
    rng = np.random.default_rng(seed)
    choices = {
        "model": list(MODELS),
        "method": METHODS,
        "denoise": (None, None, *DENOISERS),
        "s0": S0_RULES,
        "mask": (None, "auto", "mask.nii.gz"),
        "weights": (None, "one volume", "graded"),
        "report": (False, False, False, True),
        "entry": ("arrays", "files", "batch"),
        "align": (False, False, True),
    }
    return {name: values[rng.integers(len(values))] for name, values in choices.items()}


def as_words(options):
    return [
        f"--{name}" + f"={value}" * (value is not True) for name, value in options.items() if value
    ]


def through_batch(folder, tmp_path, options):
    scans = tmp_path / "bids/sub-1/dwi"
    scans.mkdir(parents=True)
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copy(folder / f"dwi.{ending}", scans / f"sub-1_dwi.{ending}")
    shutil.copy(folder / "mask.nii.gz", scans / "sub-1_desc-brain_mask.nii.gz")
    mask = {None: "none", "auto": "auto"}.get(options["mask"], "found")
    cli("batch", tmp_path / "bids", tmp_path / "out", *as_words(options | {"mask": mask}))
    return load(next(tmp_path.glob("out/sub-1/dwi/*diffusivity_dwimap.nii.gz")))[..., FSL_ORDER]


@pytest.mark.filterwarnings("ignore::dtifit_psd.InputWarning")
@pytest.mark.parametrize("seed", range(40))
def test_random_options(folder, tmp_path, seed):
    options = draw(seed)
    report, entry, weighting = (options.pop(name) for name in ("report", "entry", "weights"))
    if options["mask"] == "mask.nii.gz":
        options["mask"] = folder / "mask.nii.gz"
    scan = folder / "dwi.nii.gz"
    weights = np.random.default_rng(seed).uniform(0.5, 1, load(scan).shape)
    weights = weights if weighting == "graded" and entry != "batch" else np.ones_like(weights)
    weights[..., DROPPED] = 0
    words = [*as_words(options), "--maps", "all", "-o", tmp_path / "dti", *["--report"] * report]
    if weighting:
        affine = nib.load(scan).affine
        words += ["--weights", save(tmp_path / "weights.nii.gz", weights, affine)]
    done = CliRunner().invoke(main, ["fit", *map(str, (scan, *words))], catch_exceptions=False)
    if done.exit_code:
        assert (done.exit_code, list(tmp_path.glob("dti_*"))) == (2, [])
        with pytest.raises(dtifit_psd.InputError, match="--model") as refusal:
            dtifit_psd.fit(scan, **options)
        assert done.stderr == f"Error: {refusal.value}\n"
        return

    for name in json.loads((tmp_path / "dti_fit.json").read_text())["files"]:
        assert not name.endswith(".nii.gz") or np.isfinite(load(tmp_path / name)).all(), name
    tensor, truth = (
        load(p)[..., FSL_ORDER] for p in (tmp_path / "dti_tensor.nii.gz", folder / "truth.nii.gz")
    )
    fitted, head = load(tmp_path / "dti_status.nii.gz") % 2 == 1, truth.any(axis=(3, 4))
    assert fitted[head].mean() > 0.9
    assert np.linalg.eigvalsh(tensor[fitted]).min() > 0
    # The phantom's kurtosis lowers a tensor model's diffusivities by about 1.3e-4, and reads as
    # water, which lowers them by 2e-4.
    assert np.median(np.abs(tensor - truth)[head].max(axis=(1, 2))) < (
        2.5e-4 if options["model"] == "fwdti" else 2e-4
    )

    # The same fit by another door, with --exclude where that says the same as the weights.
    if weighting == "graded" and entry != "batch":
        options["weights"] = weights
    elif weighting:
        options["exclude"] = DROPPED
    if entry == "batch":
        again = through_batch(folder, tmp_path, options)
    elif entry == "files":
        again = dtifit_psd.fit(scan, **options).tensor
    else:
        table, size = (folder / "dwi.bval", folder / "dwi.bvec"), nib.load(scan).header.get_zooms()
        again = dtifit_psd.fit(load(scan), *table, voxel_size=size[:3], **options).tensor
    np.testing.assert_allclose(again[head], tensor[head], atol=2e-8)
