"""Inflate a file on a spare core, ahead of its reader. Imports no NumPy, so it can start first."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dtifit_psd.io.compression import PieceReader
from dtifit_psd.io.files import is_compressed, open_input
from dtifit_psd.resources import keep_freed_memory

BLOCK_BYTES = 4 << 20
MOST_BLOCKS = 24  # held ahead of the reader; chosen, like the other two
BLOCKS_WHILE_READ = 8  # fewer, as the samples then take memory too


class HeadStart(PieceReader):
    """Reads like the stream that it keeps ahead in."""

    def __init__(self, path: Path) -> None:
        keep_freed_memory()
        self.path = path
        self._pieces: deque[memoryview] = deque()
        self._held, self._room = 0, MOST_BLOCKS * BLOCK_BYTES
        self._ended, self._unused = False, True
        self._error: Exception | None = None
        self._change = threading.Condition()
        self._thread = threading.Thread(target=self._inflate, daemon=True)
        try:
            self._thread.start()
        except RuntimeError:  # no more threads are allowed
            self._ended = True

    def _inflate(self) -> None:
        try:
            with open_input(self.path) as stream:
                while is_compressed(stream) and self._put(stream.read1(BLOCK_BYTES)):  # type: ignore[attr-defined]
                    pass
        except Exception as error:  # the reader meets it where it lies in the stream
            self._error = error
        finally:
            with self._change:
                self._ended = True
                self._change.notify_all()

    def _put(self, piece: bytes) -> bool:
        """Waits until there is room for another, and says whether one is wanted."""
        with self._change:
            if piece:
                self._pieces.append(memoryview(piece))
                self._held += len(piece)
                self._change.notify_all()
            self._change.wait_for(lambda: self._held < self._room or self._ended)
            return bool(piece) and not self._ended

    def read1(self, size: int = -1) -> Any:
        with self._change:
            self._change.wait_for(lambda: self._pieces or self._ended)
            if not self._pieces:
                if self._error:
                    raise self._error
                return b""
            piece = self._pieces.popleft()
            if 0 <= size < len(piece):
                self._pieces.appendleft(piece[size:])
                piece = piece[:size]
            self._held -= len(piece)
            self._change.notify_all()
            return piece

    def close(self) -> None:
        with self._change:
            self._ended, self._unused = True, False
            self._change.notify_all()
        with suppress(RuntimeError):  # it never started
            self._thread.join()
        self._pieces.clear()

    @contextmanager
    def resume(self) -> Iterator[Any]:
        """Use in place of `open_input(self.path)`."""
        with self._change:
            self._change.wait_for(lambda: self._pieces or self._ended)
            is_ahead, self._unused = self._unused and bool(self._pieces), False  # it serves once
            self._room = BLOCKS_WHILE_READ * BLOCK_BYTES
        if not is_ahead:
            with open_input(self.path) as stream:
                yield stream
            return
        try:
            yield self
        finally:
            self.close()
