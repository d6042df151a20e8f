"""gzip, bzip2 and zstd streams, in and out. Imports no NumPy."""

import io
import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, BinaryIO, NamedTuple

from isal import igzip_lib, isal_zlib

GZIP_WINDOW = 31  # zlib's code for a gzip wrapper and the largest window
# The sizes are chosen.
INPUT_BYTES = 2 << 20  # read at a time; less for a short read, such as a header's
LONGEST_PIECE = 1 << 20  # bytes inflated at a time
ALIGNMENT = 16  # bytes; whole pieces end on a multiple of it, so that no sample is split
LONGEST_HEADER = 1 << 17  # of a gzip member; ISA-L must be given it in one piece


class DamagedStream(Exception):
    """What is wrong with a compressed stream, for a message that names its file."""


class Codec(NamedTuple):
    name: str
    magic: bytes  # a pattern for the start of each member
    most_inflation: int  # the best ratio that the format can reach
    decompressor: Callable[[], Any]
    compressor: Callable[[], Any]


def _bz2() -> ModuleType:
    import bz2

    return bz2


def _zstd() -> ModuleType:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    return zstd


def _zstd_compressor() -> Any:
    zstd = _zstd()
    return zstd.ZstdCompressor(options={zstd.CompressionParameter.checksum_flag: 1})


CODECS = {  # by their suffixes
    "gz": Codec(
        "gzip",
        rb"\x1f\x8b",
        1032,
        lambda: igzip_lib.IgzipDecompressor(igzip_lib.DECOMP_GZIP),
        lambda: isal_zlib.compressobj(1, wbits=GZIP_WINDOW),
    ),
    "bz2": Codec(
        "bzip2",
        rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)",
        2_000_000,
        lambda: _bz2().BZ2Decompressor(),
        lambda: _bz2().BZ2Compressor(),
    ),
    "zst": Codec(
        "zstd",
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        32768,
        lambda: _zstd().ZstdDecompressor(),
        _zstd_compressor,
    ),
}


def codec_of(start: bytes) -> str | None:
    """The key in CODECS of the compression, if any, of a file that begins with `start`."""
    return next((key for key, codec in CODECS.items() if re.match(codec.magic, start)), None)


class PieceReader(io.BufferedIOBase):
    """A stream of the pieces that a subclass's `read1` gives. Only its last read is short."""

    def readinto(self, buffer: Any) -> int:
        filled = 0
        while filled < len(buffer) and (piece := self.read1(len(buffer) - filled)):
            buffer[filled : filled + len(piece)] = piece
            filled += len(piece)
        return filled

    def read(self, size: int | None = -1) -> bytes:
        pieces, wanted = [], sys.maxsize if size is None or size < 0 else size
        while wanted and (piece := self.read1(wanted)):
            pieces.append(piece)
            wanted -= len(piece)
        return b"".join(pieces)


class Inflater(PieceReader):
    """The content of a compressed file, from the file's current position.

    As in zlib, members follow one another, and other bytes after a whole member end the stream.
    A member that is cut short or fails its checksum raises DamagedStream.
    """

    def __init__(self, file: BinaryIO, codec: Codec) -> None:
        self._codec, self._file = codec, file
        self._member, self._input = codec.decompressor(), b""
        self._ended, self._position = False, 0

    def read1(self, size: int = -1) -> bytes:
        longest = LONGEST_PIECE - self._position % ALIGNMENT
        size = longest if size < 0 else min(size, longest)
        while size and not self._ended:
            if self._member.eof:
                self._start_next_member()
            elif piece := self._inflate(size):
                self._position += len(piece)
                return piece
        return b""

    def _inflate(self, size: int) -> bytes:
        starved = self._member.needs_input
        given, self._input = self._input, b""
        if starved and not given:
            given = self._file.read(min(max(4 * size, LONGEST_HEADER), INPUT_BYTES))
        try:
            piece = self._member.decompress(given, size)
        except MemoryError:
            raise
        except Exception as error:  # each library has its own
            raise DamagedStream(f"the {self._codec.name} file is corrupt ({error})") from error
        if starved and not (given or piece or self._member.eof):
            raise DamagedStream(f"the {self._codec.name} file is truncated")
        return piece

    def _start_next_member(self) -> None:
        rest = self._member.unused_data.lstrip(b"\0")  # tapes and some archivers pad with zeros
        while len(rest) < LONGEST_HEADER and (more := self._file.read(LONGEST_HEADER)):
            rest = (rest + more).lstrip(b"\0")
        if re.match(self._codec.magic, rest):
            self._member, self._input = self._codec.decompressor(), rest
        else:
            self._ended = True
