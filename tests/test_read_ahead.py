"""Inflating a scan on a spare core, and gathering its voxels from the pieces as they come."""

import bz2
import gzip
import sys
import threading
from contextlib import closing

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import COMMAND, SAMPLE, Fit, load, run, wait_for

from dtifit_psd.errors import InputError
from dtifit_psd.io import head_start
from dtifit_psd.io.head_start import HeadStart
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.voxels import read_voxels
from dtifit_psd.notes import Notes

CONTENT = np.random.default_rng(0).bytes(3_000_000)
COUNTING_HEAD_STARTS = """
from dtifit_psd import resources
from dtifit_psd.cli.launch import run
from dtifit_psd.io.head_start import HeadStart
import sys

resources.granted_cores = lambda: 2
start = HeadStart.__init__
HeadStart.__init__ = lambda *arguments: print("click" in sys.modules) or start(*arguments)
run()
"""


@pytest.fixture
def packed(tmp_path, monkeypatch):
    """A file that is larger than a head start has room for."""
    monkeypatch.setattr(head_start, "BLOCK_BYTES", 10_000)
    (tmp_path / "content.gz").write_bytes(gzip.compress(CONTENT, 0))
    return tmp_path / "content.gz"


def test_it_reads_as_the_file_does_every_time(packed):
    with closing(HeadStart(packed)) as ahead:
        for _ in range(2):
            with ahead.resume() as stream:
                assert stream.read(7) + stream.read(123_456) + stream.read() == CONTENT


def test_it_holds_only_so_much_and_stops_when_it_is_closed(packed):
    threads = threading.active_count()
    ahead, room = HeadStart(packed), head_start.MOST_BLOCKS * head_start.BLOCK_BYTES
    wait_for(lambda: ahead._held >= room)
    ahead._thread.join(0.1)
    assert ahead._held < room + head_start.BLOCK_BYTES
    ahead.close()
    assert threading.active_count() == threads
    with ahead.resume() as stream:
        assert stream.read() == CONTENT


def test_the_file_is_read_where_no_thread_may_start(packed, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    with closing(HeadStart(packed)) as ahead, ahead.resume() as stream:
        assert stream.read() == CONTENT


@given(
    dtype=st.sampled_from(["u1", "<i2", ">i2", "<f4", ">f8"]),
    cuts=st.lists(st.floats(0, 1), max_size=6),
    compress=st.sampled_from([gzip.compress, bz2.compress]),
    jobs=st.sampled_from([1, 2]),
    seed=st.integers(0, 99),
)
def test_members_may_end_within_a_sample(tmp_path_factory, dtype, cuts, compress, jobs, seed):
    rng = np.random.default_rng(seed)
    data = rng.integers(200, size=(7, 6, 5, 9)).astype(dtype)
    header = nib.Nifti1Header(endianness=">" if ">" in dtype else "<")
    content = nib.Nifti1Image(data, np.eye(4), header, dtype=dtype).to_bytes()
    ends = sorted(1 + int(cut * (len(content) - 1)) for cut in cuts)
    parts = (content[part] for part in map(slice, [0, *ends], [*ends, None]))
    path = tmp_path_factory.mktemp("members") / "dwi.nii.gz"
    path.write_bytes(b"".join(compress(part) for part in parts))

    used, index = np.array([0, 3, 4, 7]), np.flatnonzero(rng.random(7 * 6 * 5) < 0.4)
    ticks = []
    samples = read_voxels(open_image(path, Notes()), used, index, jobs, ticks.append)
    np.testing.assert_array_equal(samples, data.reshape(-1, 9, order="F")[index].T[used])
    assert sum(ticks) == len(used)


DAMAGE = {
    "truncated": lambda content: gzip.compress(content)[:-5000],
    "truncated in volume": lambda content: gzip.compress(content[:-3]),
    "corrupt": lambda content: gzip.compress(content)[:-8] + bytes(8),
}


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_beyond_the_wanted_voxels_is_reported(tmp_path, cause, jobs):
    content = gzip.decompress((SAMPLE / "dwi.nii.gz").read_bytes())
    (path := tmp_path / "dwi.nii.gz").write_bytes(DAMAGE[cause](content))
    threads = threading.active_count()
    with pytest.raises(InputError, match=f"dwi.nii.gz: .* {cause}"):
        read_voxels(open_image(path, Notes()), np.arange(2), np.arange(10), jobs)
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("before", "after", "click_was_loaded"),
    [([], ["-j", 2], ["False"]), ([], ["-j", 1], ["False"]), (["-j", 2], [], ["True"])],
)
def test_the_command_starts_inflating_once(tmp_path, before, after, click_was_loaded):
    inputs = SAMPLE / "dwi.nii.gz", "-m", SAMPLE / "mask.nii.gz"
    words = "fit", *before, *inputs, *after, "-o", tmp_path / "x"
    assert (
        run(sys.executable, "-c", COUNTING_HEAD_STARTS, *words).stdout.split() == click_was_loaded
    )
    np.testing.assert_array_equal(load(tmp_path / "x_FA.nii.gz"), Fit(tmp_path, *inputs)["FA"])


def test_a_mistaken_command_ends_as_usual_after_an_early_start():
    said = run(*COMMAND, "fit", SAMPLE / "dwi.nii.gz", "--no-such-flag", status=2).stderr
    assert "--no-such-flag" in said
    assert "Traceback" not in said
