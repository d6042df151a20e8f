"""Start inflating the scan on a spare core while NumPy loads. Imports no NumPy."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from dtifit_psd.io.files import is_compressed, open_input

BLOCK_BYTES = 4 << 20
MOST_BLOCKS = 24


class HeadStart:
    """Reads like the stream that it has got ahead in."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stream: Any = None
        self._blocks: deque[memoryview] = deque()
        self._reading, self._usable = True, False
        self._open_file = ExitStack()
        self._thread = threading.Thread(target=self._read_ahead, daemon=True)
        self._thread.start()

    def _read_ahead(self) -> None:
        with suppress(Exception):  # then the file is read afresh, and the error is reported there
            self._stream = self._open_file.enter_context(open_input(self.path))
            if is_compressed(self._stream):
                room = MOST_BLOCKS * BLOCK_BYTES
                while self._reading and room > 0 and (block := self._stream.read1(BLOCK_BYTES)):
                    self._blocks.append(memoryview(block))
                    room -= len(block)
                self._usable = True

    def _halt(self) -> None:
        self._reading = False
        self._thread.join()

    def close(self) -> None:
        self._halt()
        self._blocks.clear()
        self._usable = False
        self._open_file.close()

    @contextmanager
    def resume(self) -> Iterator[Any]:
        """Use in place of `open_input(self.path)`."""
        self._halt()
        if not self._usable:
            self.close()
            with open_input(self.path) as stream:
                yield stream
        else:
            self._usable = False  # it serves once
            with self._open_file:
                yield self

    def readinto(self, buffer: memoryview) -> int:
        filled = 0
        while self._blocks and filled < len(buffer):
            block = self._blocks.popleft()
            size = min(len(block), len(buffer) - filled)
            buffer[filled : filled + size] = block[:size]
            filled += size
            if size < len(block):
                self._blocks.appendleft(block[size:])
        return filled + self._stream.readinto(buffer[filled:])
