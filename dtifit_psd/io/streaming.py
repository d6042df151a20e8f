"""Pass once through an image's voxels: volume by volume, or in the order of the file."""

import sys
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from math import ceil
from typing import Any, BinaryIO

import numpy as np

from dtifit_psd.errors import LESS_MEMORY, InputError
from dtifit_psd.io.files import skip
from dtifit_psd.io.image import Image
from dtifit_psd.notes import Remedy
from dtifit_psd.resources import granted_memory

BLOCK_BYTES = 1 << 20
# Whole volumes of an interleaved file take several passes, each of which holds at least this much.
BATCH_BYTES, MOST_PASSES = 48 << 20, 16  # chosen
Consumer = Callable[[int, np.ndarray], object]


def require_memory(image: Image, size: int) -> None:
    """Raise InputError if `size` bytes are more than this process has been granted."""
    if size > 2**26 and size > (limit := granted_memory()):
        needs = f"{image.path}: it needs {size / 1e9:.1f} GB of memory"
        cause = f"{needs}, and the limit here is {limit / 1e9:.1f} GB"
        raise InputError(cause, Remedy("request more"), *LESS_MEMORY[:2])


def allocate(image: Image, rows: int, columns: int) -> np.ndarray:
    """Room for samples in the image's stored type, if the memory is there."""
    require_memory(image, rows * columns * image.dtype.itemsize)
    return np.empty((rows, columns), image.dtype)


def scaled(image: Image, stored: np.ndarray) -> np.ndarray:
    """Stored values as signal. Where the image has no scaling, it is the same array."""
    if image.slope == 1 and image.intercept == 0:
        return stored
    signal = stored * np.float64(image.slope)
    if image.intercept:
        signal += image.intercept
    return signal


def _truncated(image: Image, number: int | None) -> InputError:
    where = "" if number is None else f" in volume {number} of {image.volumes}"
    return InputError(f"{image.data_path}: the file is truncated{where}. Copy or convert it again.")


def fill(stream: BinaryIO, buffer: np.ndarray, image: Image, number: int | None) -> None:
    """Read into all of `buffer`, which belongs to the volume `number`, or to several."""
    if stream.readinto(buffer.view(np.uint8).data) < buffer.nbytes:  # type: ignore[attr-defined]
        raise _truncated(image, number)


@contextmanager
def _open_voxels(image: Image, ahead: bool = False) -> Iterator[Any]:
    with image.open_content(ahead) as stream:
        skip(stream, image.offset)
        yield stream
        if image.compressed:  # the checksum comes at the end
            skip(stream, sys.maxsize)


def stream_blocks(image: Image, used: np.ndarray) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
    """An image that has a `layout`, as blocks of stored samples shaped (rows, run of voxels).

    With each come its rows' positions in `used`, and the number of its first voxel.
    """
    assert image.layout
    groups, cell = image.layout.volume_numbers(), image.layout.cell_voxels
    row_of = np.full(image.volumes, -1)
    row_of[used] = np.arange(len(used))
    run = cell * max(1, BLOCK_BYTES // (groups.shape[1] * cell * image.dtype.itemsize))
    buffer = allocate(image, groups.shape[1], min(run, image.grid.size)).ravel()
    with _open_voxels(image) as stream:
        for rows in row_of[groups]:
            wanted = slice(None) if (rows >= 0).all() else rows >= 0
            for first in range(0, image.grid.size, run):
                cells = buffer[: len(rows) * min(run, image.grid.size - first)]
                fill(stream, cells, image, None)
                yield rows[wanted], first, image.layout.by_volume(cells)[wanted]


def _read_run(stream: Any, image: Image, number: int, most: int) -> np.ndarray:
    """The next samples of the volume `number`: those of one inflated piece, which is not copied."""
    item = image.dtype.itemsize
    piece = stream.read1(most * item)
    if lacking := -len(piece) % item:
        piece = bytes(piece) + stream.read(lacking)
    if not piece or len(piece) % item:
        raise _truncated(image, number)
    return np.frombuffer(piece, image.dtype)


def stream_runs(
    image: Image, used: np.ndarray, jobs: int = 1
) -> Generator[tuple[int, int, np.ndarray], None, None]:
    """An image that is `one_compressed_file`, as runs of stored samples from the volumes `used`.

    With each come its volume's position in `used`, and the number of its first voxel.
    """
    rows, size = {number: row for row, number in enumerate(used.tolist())}, image.grid.size
    with _open_voxels(image, ahead=jobs > 1) as stream:
        for number in range(image.volumes):
            first = 0
            while first < size:
                run = _read_run(stream, image, number, size - first)
                if number in rows:
                    yield rows[number], first, run
                first += len(run)


def _stream_interleaved(image: Image, used: np.ndarray, consume: Consumer) -> None:
    count = min(max(BATCH_BYTES // image.volume_bytes, ceil(len(used) / MOST_PASSES)), len(used))
    volumes = allocate(image, count, image.grid.size)
    for start in range(0, len(used), count):
        batch = used[start : start + count]
        for rows, first, block in stream_blocks(image, batch):
            volumes[rows, first : first + block.shape[1]] = block
        for row, volume in enumerate(volumes[: len(batch)], start):
            consume(row, volume)


def _read_volumes(
    image: Image, used: np.ndarray, buffers: int, ahead: bool = False
) -> Generator[tuple[int, np.ndarray], None, None]:
    """Each volume in use with its row, in so many `buffers` by turns."""
    rows = {number: row for row, number in enumerate(used.tolist())}
    volumes = deque(allocate(image, buffers, image.grid.size))
    with _open_voxels(image, ahead) as stream:
        for number in range(image.volumes):
            fill(stream, volumes[0], image, number)
            if number in rows:
                yield rows[number], volumes[0]
                volumes.rotate()


def _stream_consecutive(image: Image, used: np.ndarray, consume: Consumer, jobs: int) -> None:
    overlap = jobs > 1 and len(used) > 1
    if image.one_compressed_file or not overlap:  # a second core is best spent on inflating
        with closing(_read_volumes(image, used, 1, ahead=overlap)) as volumes:
            for row, volume in volumes:
                consume(row, volume)
        return
    from concurrent.futures import ThreadPoolExecutor

    with closing(_read_volumes(image, used, 2)) as volumes, ThreadPoolExecutor(1) as helper:
        pending = helper.submit(consume, *next(volumes))
        for row, volume in volumes:
            pending.result()
            pending = helper.submit(consume, row, volume)
        pending.result()


def _as_joined(consume: Consumer, first_row: int, part: Image, joined: Image) -> Consumer:
    """Passes on one series' volumes in the joined image's type, scale and order of voxels."""
    grid, order = joined.grid, None
    if (mapping := grid.voxel_map(part.grid)) is not None and not grid.coincides(part.grid):
        order = grid.renumber(np.arange(grid.size), mapping, part.grid)
    same_scale = (part.slope, part.intercept) == (joined.slope, joined.intercept)

    def convert(row: int, volume: np.ndarray) -> None:
        volume = volume if order is None else volume[order]
        volume = volume if same_scale else scaled(part, volume)
        consume(first_row + row, volume.astype(joined.dtype, copy=False))

    return convert


def stream_volumes(image: Image, used: np.ndarray, consume: Consumer, jobs: int = 1) -> None:
    """Call consume(row, volume) in order, for each of the ascending volume numbers `used`.

    `volume` is flat, in the stored type, and overwritten later. With a second core, the next
    volume is read meanwhile, and the call may run on another thread.
    """
    if image.series:
        first = 0
        for part in image.series:
            start, stop = np.searchsorted(used, [first, first + part.volumes]).tolist()
            if start < stop:
                convert = _as_joined(consume, start, part, image)
                stream_volumes(part, used[start:stop] - first, convert, jobs)
            first += part.volumes
    elif image.layout:
        _stream_interleaved(image, used, consume)
    else:
        _stream_consecutive(image, used, consume, jobs)
