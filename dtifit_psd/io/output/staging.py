"""Write a set of files so that either all of them appear, whole, or nothing changes."""

import errno
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dtifit_psd.errors import DtifitError, InputError
from dtifit_psd.io.output.locks import exclusive, is_abandoned, owner_mark
from dtifit_psd.notes import Remedy
from dtifit_psd.stopping import STOP_SIGNALS
from dtifit_psd.threads import map_on_threads

MOST_STALE_READS = 20  # chosen; on NFS, a read fails if another node replaces the file meanwhile


def _refuse_clashes(outputs: list[Path], inputs: Iterable[Path], force: bool) -> None:
    existing = [path for path in outputs if os.path.lexists(path)]
    sources = [source for source in inputs if source.exists()]
    for path in existing:
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path}: this output would replace an input. Choose another name.")
        if path.is_dir():
            raise InputError(f"{path}: a folder has this output's name. Choose another.")
    if existing and not force:
        found = f"{existing[0]} already exists"
        if len(existing) > 1:
            found = f"{existing[0]} and {len(existing) - 1} more outputs already exist"
        overwrite = Remedy("pass --force to overwrite", "--force")
        raise InputError(found, overwrite, Remedy("choose another name"))


def _remove_if_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


def _remove_file(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def _remove_stage(folder: Path, jobs: int = 1) -> None:
    """Freeing the pages of large earlier results takes a while, so threads share it."""
    if folder.is_symlink():
        return
    tree = list(os.walk(folder, topdown=False))
    files = [os.path.join(parent, name) for parent, _, names in tree for name in names]
    map_on_threads(_remove_file, files, jobs)
    _remove_if_empty([Path(parent) for parent, _, _ in tree])


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    before = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


class Stage:
    """A hidden folder beside the outputs, in which they are written first."""

    def __init__(self, folder: Path, outputs: list[Path]) -> None:
        self.folder, self.outputs = folder, outputs

    def path(self, output: Path) -> Path:
        return self.folder / output.name

    def commit(self) -> None:
        """Move earlier results aside, last one first, and ours in; undo both on failure."""
        (aside := self.folder / "earlier").mkdir()
        moves = [(p, aside / p.name) for p in reversed(self.outputs) if os.path.lexists(p)]
        moves += [(self.path(output), output) for output in self.outputs]
        with _uninterrupted():
            for done, (source, target) in enumerate(moves):
                try:
                    os.replace(source, target)
                except OSError:
                    for earlier_source, earlier_target in reversed(moves[:done]):
                        os.replace(earlier_target, earlier_source)
                    raise


@contextmanager
def staged(
    outputs: list[Path], inputs: Iterable[Path], force: bool, wait: bool = False, jobs: int = 1
) -> Iterator[Stage]:
    """Stage `outputs`, which share a folder. The last one marks the set as complete."""
    marker, inputs = outputs[-1], list(inputs)
    folder, prefix = marker.parent, f".{marker.name}.partial-"
    try:
        with ExitStack() as stack:
            _refuse_clashes(outputs, inputs, force)
            new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
            stack.callback(_remove_if_empty, new_folders)
            if stack.enter_context(exclusive(marker, wait)):
                for name in os.listdir(folder):
                    # Left by a run that was killed outright.
                    if name.startswith(prefix) and is_abandoned(folder / name):
                        _remove_stage(folder / name)
            with _uninterrupted():
                stage = Stage(folder / (prefix + owner_mark() + os.urandom(4).hex()), outputs)
                stage.folder.mkdir(0o700)
                stack.callback(_remove_stage, stage.folder, jobs)
            _refuse_clashes(outputs, inputs, force)  # the lock's last holder may have written them
            yield stage
            _refuse_clashes(outputs, inputs, force)  # and so may a run that the lock did not stop
            stage.commit()
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space or raise the limit" if full else "Check the folder's permissions"
        raise DtifitError(
            f"{folder}: cannot write the outputs: {error.strerror or error}. "
            f"{remedy}, or write elsewhere. Earlier results are unchanged."
        ) from error


def write_whole(path: Path, text: str) -> None:
    """Replace one text file, so that readers see the old one or the new."""
    temporary = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace")
        os.replace(temporary, path)
    except OSError as error:
        raise DtifitError(
            f"{path}: cannot write it: {error.strerror}. Check the folder's space and permissions."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def read_whole(path: Path) -> bytes | None:
    """The content of a file that others may replace by `write_whole`; None if there is none."""
    stale_reads = 0
    while True:
        try:
            return path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            stale_reads += 1
            if error.errno != errno.ESTALE or stale_reads == MOST_STALE_READS:
                raise DtifitError(
                    f"{path}: cannot be read: {error.strerror}. Check the file and its permissions."
                ) from error
