"""Keep runs out of each other's way, where locks may be absent, stale or local to a node."""

import errno
import fcntl
import os
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from dtifit_psd.errors import DtifitError

REMOVED = (errno.ENOENT, errno.ESTALE)  # NFS gives the second for a file that another node removed
MOST_ATTEMPTS = 1000  # chosen; each holder removes the lock file, so a crowd of shards needs many
ABANDONED_SECONDS = 24 * 3600  # chosen far longer than any fit


class Locked(DtifitError):
    """Another run holds the lock."""


def _create(path: Path) -> TextIO:
    """Open the file, making its folder: again if a neighbour tidies either away meanwhile."""
    for _ in range(10):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            return open(path, "a")
        except OSError as error:
            if error.errno not in REMOVED:
                raise
    return open(path, "a")


def _close(file: TextIO) -> None:
    with suppress(OSError):  # even this fails on a stale handle, and nothing was written
        file.close()


def _acquire(path: Path, wait: bool) -> TextIO | None:
    """The locked file, or None where locks do not work. Raises BlockingIOError if it is taken."""
    for _ in range(MOST_ATTEMPTS):
        file = _create(path)
        try:
            fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        except OSError as error:
            if error.errno not in REMOVED:
                _close(file)
                if isinstance(error, BlockingIOError) and not wait:
                    raise
                return None  # file systems do not agree on an errno for "no locks here"
        _close(file)  # the last holder removed this file while we waited for it
    return None


@contextmanager
def exclusive(target: Path, wait: bool = False) -> Iterator[bool]:
    """Be the one process that writes `target`. Yields False if the file system has no locks.

    True does not rule out a writer on another node, as some mounts keep locks within a node.
    """
    path = target.with_name(f".{target.name}.lock")
    try:
        file = _acquire(path, wait)
    except BlockingIOError:
        raise Locked(
            f"{target}: another run is writing these outputs. Wait for it, or write elsewhere."
        ) from None
    try:
        yield file is not None
    finally:
        with suppress(OSError):
            path.unlink()
        if file:
            _close(file)


def _node() -> str:
    name = os.fsencode(os.uname().nodename)
    with suppress(OSError):  # containers on different nodes may have one host name
        name += Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return f"{zlib.crc32(name):08x}"


def owner_mark() -> str:
    """This node and process, for the name of a temporary folder."""
    return f"{_node()}-{os.getpid()}-"


def _is_running(process: int) -> bool:
    with suppress(OSError):  # a zombie has ended, though it still takes signals
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b") ")[2][:1] != b"Z"
    try:
        os.kill(process, 0)
    except OSError as error:
        return error.errno != errno.ESRCH
    return True


def is_abandoned(folder: Path) -> bool:
    """Whether the run that made a folder, named with its `owner_mark`, has certainly ended.

    Another node's processes cannot be seen, so their folders are judged by age alone.
    """
    owner = re.search(rf"{_node()}-(\d{{1,9}})-\w+$", folder.name)
    if owner and not _is_running(int(owner[1])):
        return True
    try:
        return time.time() - folder.stat().st_mtime > ABANDONED_SECONDS
    except OSError:
        return False
