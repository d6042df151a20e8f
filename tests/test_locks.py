"""Shared file systems, mocked: stale handles, no locks, and locks that are local to a node."""

import errno
import fcntl
import os
import time
from pathlib import Path

import pytest
from studies import make_study, statuses
from support import cli

from dtifit_psd.cohort import stored_rows, study_table
from dtifit_psd.cohort.discovery import Found
from dtifit_psd.io.output import locks
from dtifit_psd.io.output.staging import staged


def failing(function, number, times):
    """`function`, but that its first calls raise this errno."""
    failures = iter(range(times))

    def call(*arguments, **keywords):
        if next(failures, None) is not None:
            raise OSError(number, "mocked")
        return function(*arguments, **keywords)

    return call


@pytest.mark.parametrize(
    "number", [524, errno.ENOSYS, errno.ENOLCK, errno.EINVAL, errno.EAGAIN, errno.ESTALE]
)
def test_a_study_needs_no_flock(tmp_path, monkeypatch, number):
    monkeypatch.setattr(fcntl, "flock", failing(fcntl.flock, number, 10**9))
    cli("batch", make_study(tmp_path / "bids", 1), tmp_path / "out")
    assert statuses(tmp_path / "out") == ["complete"]
    assert not list((tmp_path / "out").rglob("*.lock"))


@pytest.mark.parametrize(
    ("owner", "name"), [(fcntl, "flock"), (os, "fstat"), (Path, "stat"), (Path, "unlink")]
)
def test_a_stale_handle_still_ends_in_a_true_lock(tmp_path, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, failing(getattr(owner, name), errno.ESTALE, 3))
    with locks.exclusive(tmp_path / "table") as locked, open(tmp_path / ".table.lock") as rival:
        assert locked
        with pytest.raises(BlockingIOError):
            fcntl.flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.fixture
def local_locks(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)


@pytest.mark.parametrize("second_node", ["same", "other"])
def test_a_run_leaves_a_live_runs_work_alone(tmp_path, monkeypatch, local_locks, second_node):
    output = tmp_path / "map"
    with staged([output], [], force=True) as first:
        first.path(output).write_text("first")
        if second_node == "other":
            another = os.uname_result(("Linux", "another-node", "", "", ""))
            monkeypatch.setattr(os, "uname", lambda: another)
            monkeypatch.setattr(locks, "_is_running", lambda process: False)
        with staged([output], [], force=True) as second:
            second.path(output).write_text("second")
    assert output.read_text() == "first"


def test_another_nodes_leftovers_go_after_a_day(tmp_path):
    old, new = (tmp_path / f".map.partial-00000000-1-{name}" for name in ("old", "new"))
    for folder, hours in ((old, 25), (new, 2)):
        folder.mkdir()
        os.utime(folder, (time.time() - 3600 * hours,) * 2)
    with staged([tmp_path / "map"], [], force=True) as stage:
        stage.path(tmp_path / "map").touch()
    assert (old.exists(), new.exists()) == (False, True)


SCANS = [Found(f"sub-{n}/dwi/sub-{n}_dwi.nii") for n in range(2)]


def fail_scan(out, number):
    row = study_table.failed_row(SCANS[number], ValueError("bad"))
    study_table.update_table(out, [row], SCANS, whole_dataset=True, with_index=False)


def test_a_shard_that_writes_amid_anothers_merge_keeps_its_rows(tmp_path, monkeypatch, local_locks):
    write = stored_rows.StoredRows.write

    def overtaken(self, out):
        monkeypatch.setattr(stored_rows.StoredRows, "write", write)
        fail_scan(out, 1)
        write(self, out)

    monkeypatch.setattr(stored_rows.StoredRows, "write", overtaken)
    fail_scan(tmp_path, 0)
    assert statuses(tmp_path) == ["failed", "failed"]


def test_rows_left_for_a_busy_table_are_merged_by_the_next_writer(tmp_path):
    row = study_table.failed_row(SCANS[0], ValueError("bad"))
    with locks.exclusive(tmp_path / "study.tsv"), pytest.raises(locks.Locked):
        study_table.update_table(tmp_path, [row], SCANS, True, False, wait=False)
    fail_scan(tmp_path, 1)
    assert statuses(tmp_path) == ["failed", "failed"]


def test_rows_outlive_their_updates_and_a_stale_read(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_rows, "UPDATE_LIFE_SECONDS", 0)
    fail_scan(tmp_path, 0)
    assert stored_rows.list_updates(tmp_path) == []
    monkeypatch.setattr(Path, "read_bytes", failing(Path.read_bytes, errno.ESTALE, 2))
    fail_scan(tmp_path, 1)
    assert statuses(tmp_path) == ["failed", "failed"]
