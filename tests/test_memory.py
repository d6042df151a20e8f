"""What is allocated grows with the volumes, not their square; and running out is explained."""

import errno
import tracemalloc

import numpy as np
import pytest
from studies import make_study, table
from support import SAMPLE, cli, signal_of, tensors_with

import dtifit_psd
from dtifit_psd.cohort import task
from dtifit_psd.gradients.directions import unit_directions


def many_volumes(count):
    rng = np.random.default_rng(0)
    bvals = np.repeat([0, 1000, 2000], [10, count // 2 - 5, count // 2 - 5])
    bvecs = unit_directions(rng.normal(size=(count, 3)))
    signal = signal_of(tensors_with((1.5e-3, 4e-4, 3e-4), 160, rng), bvals, bvecs)
    return (signal + rng.normal(0, 3, signal.shape)).astype("f4"), bvals, bvecs


@pytest.mark.filterwarnings("ignore::dtifit_psd.errors.InputWarning")
@pytest.mark.parametrize("model", ["dti", "dki"])
def test_four_times_the_volumes_take_no_more_than_four_times_the_memory(model):
    peaks = []
    for scan in map(many_volumes, (100, 1000, 4000)):  # the first only loads the modules
        tracemalloc.start()
        dtifit_psd.fit(*scan, model=model, jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 4.5 * peaks[1]


def test_an_exchange_is_found_in_a_shell_of_more_volumes_than_voxels():
    signal, bvals, bvecs = many_volumes(500)
    bvecs[[100, 230]] = bvecs[[230, 100]]
    with pytest.warns(dtifit_psd.InputWarning, match="volumes 100, 230 fit them far better"):
        dtifit_psd.fit(signal[:, :255], bvals[:255], bvecs[:255])


@pytest.mark.parametrize(
    "error",
    [
        MemoryError("Unable to allocate"),
        OSError(errno.ENOMEM, "no room"),
        ImportError("a.so: failed to map segment from shared object"),
    ],
)
def test_running_out_of_memory_is_explained(tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(task, "run_fit", fail)
    monkeypatch.setattr("dtifit_psd.pipeline.run.open_scan", fail)
    cli("batch", make_study(tmp_path / "bids", 1), tmp_path / "out", status=1)
    assert table(tmp_path / "out")[0]["error"].startswith("out of memory. Request more, or lower")
    said = cli("fit", SAMPLE / "dwi.nii.gz", "-o", tmp_path / "x", status=1).stderr
    assert "out of memory. Request more" in said
