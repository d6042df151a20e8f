"""Voxels that are not simply a file's content: packed, written as text, or in several files."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io.compression import CODECS, Inflater, PieceReader
from dtifit_psd.io.files import open_stored, skip

PIECE_BYTES = 1 << 20
LONGEST_NUMBER = 400  # characters; chosen


@dataclass(frozen=True)
class Segment:
    """One file's share of the voxels."""

    path: Path
    start: int = 0  # in the file as it is stored
    skipped: int = 0  # bytes after that, counted once they are inflated


@dataclass(frozen=True)
class Payload:
    segments: tuple[Segment, ...]
    segment_bytes: int  # that each gives, once decoded
    dtype: np.dtype
    codec: str | None = None  # a key of CODECS
    encoding: str = "raw"  # or "bits", "text" or "hex"

    @property
    def most_inflation(self) -> float:
        """The most bytes of voxels that one byte of a file can give."""
        decoded = {"raw": 1, "bits": 8, "hex": 0.5, "text": self.dtype.itemsize}[self.encoding]
        return decoded * (CODECS[self.codec].most_inflation if self.codec else 1)

    def least_file_size(self, segment: Segment) -> float:
        """The fewest bytes that the segment's file can have, if it is whole."""
        skipped = segment.skipped / (CODECS[self.codec].most_inflation if self.codec else 1)
        return segment.start + skipped + self.segment_bytes / self.most_inflation

    @contextmanager
    def open_segment(self, segment: Segment) -> Iterator[Any]:
        """The segment's content: inflated, but not otherwise decoded."""
        with open_stored(segment.path) as file:
            file.seek(segment.start)
            stream: Any = Inflater(file, CODECS[self.codec]) if self.codec else file
            skip(stream, segment.skipped)
            yield stream

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The voxels, as a stream of `dtype`."""
        with closing(self._pieces()) as pieces:
            yield JoinedPieces(pieces)

    def _pieces(self) -> Any:
        for segment in self.segments:
            wanted = self.segment_bytes
            with self.open_segment(segment) as stream:
                for piece in self._decoded(stream, segment.path):
                    yield piece[:wanted]
                    if (wanted := wanted - len(piece)) <= 0:
                        break
                if wanted > 0:  # the next file's voxels must not slide into the gap
                    raise InputError(
                        f"{segment.path}: the file is truncated, {wanted:,} bytes of voxels short. "
                        "Copy or convert it again."
                    )
                if self.codec:  # the checksum comes at the end
                    skip(stream, sys.maxsize)

    def _decoded(self, stream: BinaryIO, path: Path) -> Iterator[bytes]:
        pieces = iter(lambda: stream.read(PIECE_BYTES), b"")
        try:
            if self.encoding == "bits":
                yield from (np.unpackbits(np.frombuffer(p, np.uint8)).tobytes() for p in pieces)
            elif self.encoding == "hex":
                yield from _from_hex(pieces)
            elif self.encoding == "text":
                yield from _from_text(pieces, self.dtype)
            else:
                yield from pieces
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"{path}: its voxels are not {self.dtype.name} written as {self.encoding}, as "
                "the header says. Convert it again."
            ) from error


def _from_hex(pieces: Iterator[bytes]) -> Iterator[bytes]:
    digits = b""
    for piece in pieces:
        digits += b"".join(piece.split())
        whole = len(digits) // 2 * 2
        yield bytes.fromhex(digits[:whole].decode("ascii"))
        digits = digits[whole:]


@np.errstate(over="ignore")
def _numbers(words: list[bytes], dtype: np.dtype) -> bytes:
    return np.array(list(map(float if dtype.kind == "f" else int, words)), dtype).tobytes()


def _from_text(pieces: Iterator[bytes], dtype: np.dtype) -> Iterator[bytes]:
    unfinished = b""
    for piece in pieces:
        text = unfinished + piece.replace(b",", b" ")
        words = text.split()
        unfinished = b"" if text[-1:].isspace() else words.pop()
        if len(unfinished) > LONGEST_NUMBER:
            raise ValueError("not a number")
        yield _numbers(words, dtype)
    yield _numbers(unfinished.split(), dtype)


class JoinedPieces(PieceReader):
    """A stream of the bytes that an iterator gives."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = filter(None, pieces), memoryview(b"")

    def read1(self, size: int = -1) -> Any:
        piece = self._piece or memoryview(next(self._pieces, b""))
        size = len(piece) if size < 0 else size
        self._piece = piece[size:]
        return piece[:size]
