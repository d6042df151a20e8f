"""Real faults in real processes: no hang, no orphan, no partial file, earlier results intact."""

import os
import resource
import shutil
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest
from support import COMMAND, SAMPLE, cli, heed_ctrl_c, needs, run, wait_for

from dtifit_psd import DtifitError
from dtifit_psd.io.output.staging import staged
from dtifit_psd.phantom import Phantom


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    Phantom(shape=(64, 64, 48)).write(folder)
    return folder / "dwi.nii.gz"


@pytest.fixture
def earlier(tmp_path):
    cli("fit", SAMPLE / "dwi.nii.gz", "-o", tmp_path / "x")
    return contents(tmp_path)


@pytest.fixture
def running(tmp_path, large, earlier):
    """A slow fit over the earlier results, caught while both its workers are busy."""
    words = [*COMMAND, "fit", large, "-fo", tmp_path / "x", "-j", "2", "--method", "nlls"]
    env = os.environ | {"DTIFIT_PSD_KERNEL": "numpy"}
    process = psutil.Popen(
        words,
        env=env,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=heed_ctrl_c,
    )
    wait_for(lambda: sum(child.cpu_times().user > 0.05 for child in process.children()) == 2)
    yield process, process.children()
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.communicate()


def all_gone(workers):
    def gone(worker):
        with suppress(psutil.NoSuchProcess):
            return worker.status() == psutil.STATUS_ZOMBIE
        return True

    return all(map(gone, workers))


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (lambda parent, workers: os.killpg(parent.pid, signal.SIGINT), 130, "Stopped by SIGINT"),
        (lambda parent, workers: parent.terminate(), 143, "Stopped by SIGTERM"),
        (lambda parent, workers: os.killpg(parent.pid, signal.SIGTERM), 143, "Stopped by SIGTERM"),
        (lambda parent, workers: workers[0].kill(), 1, "killed by signal 9"),
    ],
    ids=["Ctrl-C", "SIGTERM", "SIGTERM to all", "killed worker"],
)
def test_an_interrupted_run_changes_nothing(tmp_path, earlier, running, fault, status, message):
    process, workers = running
    fault(process, workers)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == status
    assert message in said
    assert "Traceback" not in said
    assert all_gone(workers)
    assert contents(tmp_path) == earlier


def test_a_run_killed_outright_leaves_no_orphan_and_the_next_tidies_up(tmp_path, earlier, running):
    process, workers = running
    process.kill()
    wait_for(lambda: all_gone(workers))
    assert {name: c for name, c in contents(tmp_path).items() if name[0] != "."} == earlier
    cli("fit", SAMPLE / "dwi.nii.gz", "-fo", tmp_path / "x")
    assert contents(tmp_path).keys() == earlier.keys()


def test_a_second_run_with_the_same_prefix_is_refused(tmp_path, running):
    assert (
        "another run is writing"
        in cli("fit", SAMPLE / "dwi.nii.gz", "-fo", tmp_path / "x", status=1).stderr
    )
    cli("fit", SAMPLE / "dwi.nii.gz", "-o", tmp_path / "y")
    assert running[0].poll() is None


def test_a_file_size_limit(tmp_path, large, earlier):
    done = run(
        *COMMAND, "fit", large, "-fo", tmp_path / "x", status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1_500_000, 1_500_000)),
    )  # fmt: skip
    assert "File too large. Free some space" in done.stderr
    assert contents(tmp_path) == earlier


def with_tiny_disk(folder):
    """A prefix for commands: they see a 64 kB file system there, in a namespace of their own."""
    prefix = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=64k none "$0" && exec "$@"',
        folder,
    ]
    if (
        not shutil.which("unshare")
        or subprocess.run([*prefix, "true"], capture_output=True).returncode
    ):
        pytest.skip("cannot mount a private file system here")
    return prefix


def test_a_full_disk(tmp_path, large):
    done = run(*with_tiny_disk(tmp_path), *COMMAND, "fit", large, "-o", tmp_path / "x", status=1)
    assert "No space left on device" in done.stderr


def test_a_small_dev_shm_does_no_harm(tmp_path, large):
    words = "fit", large, "-o", tmp_path / "x", "-j", 2, "--method", "robust"
    assert "Fitted 196,608" in run(*with_tiny_disk("/dev/shm"), *COMMAND, *words).stderr


@needs("setpriv")
def test_an_unwritable_folder_is_found_before_the_scan_is_read(tmp_path, scan):
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)
    scan.chmod(0o555)
    run(*unprivileged, *COMMAND, "fit", scan / "dwi.nii.gz", "-o", tmp_path / "fine")
    (scan / "dwi.nii.gz").write_bytes((scan / "dwi.nii.gz").read_bytes()[:-100])
    done = run(*unprivileged, *COMMAND, "fit", scan / "dwi.nii.gz", "-o", scan / "x", status=1)
    assert "Permission denied. Check the folder's permissions" in done.stderr


def test_a_corrupt_file_is_reported_when_it_is_read_ahead(tmp_path, scan):
    content = bytearray((scan / "dwi.nii.gz").read_bytes())
    content[-6] ^= 1
    (scan / "dwi.nii.gz").write_bytes(content)
    done = run(*COMMAND, "fit", scan / "dwi.nii.gz", "-j", 2, cwd=tmp_path, status=1)
    assert "gzip file is corrupt" in done.stderr


def test_a_rename_that_fails_midway_is_undone(tmp_path):
    outputs = [tmp_path / name for name in "abc"]
    for path in outputs:
        path.write_text("earlier")
    with pytest.raises(DtifitError, match="cannot write"), staged(outputs, [], force=True) as stage:
        stage.path(outputs[0]).write_text("new, and the only one")
    assert contents(tmp_path) == dict.fromkeys("abc", b"earlier")
