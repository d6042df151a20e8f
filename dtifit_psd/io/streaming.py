"""Pass once through an image's voxels: volume by volume, or in the order of the file."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from math import ceil
from typing import BinaryIO

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io.files import skip
from dtifit_psd.io.image import Image
from dtifit_psd.resources import granted_memory

BLOCK_BYTES = 1 << 20
# Whole volumes of an interleaved file take several passes, each of which holds at least this much.
BATCH_BYTES, MOST_PASSES = 48 << 20, 16
Consumer = Callable[[int, np.ndarray], object]


def require_memory(image: Image, size: int) -> None:
    """Raise InputError if `size` bytes are more than this process has been granted."""
    if size > 2**26 and size > (limit := granted_memory()):
        raise InputError(
            f"{image.path}: it needs {size / 1e9:.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:.1f} GB. Request more, or fit less with --mask or --bmax."
        )


def allocate(image: Image, rows: int, columns: int) -> np.ndarray:
    """Room for samples in the image's stored type, if the memory is there."""
    require_memory(image, rows * columns * image.dtype.itemsize)
    return np.empty((rows, columns), image.dtype)


def scaled(image: Image, stored: np.ndarray) -> np.ndarray:
    """Stored values as signal. Where the image has no scaling, it is the same array."""
    if image.slope == 1 and image.intercept == 0:
        return stored
    return stored * np.float64(image.slope) + image.intercept


def fill(stream: BinaryIO, buffer: np.ndarray, image: Image, number: int | None) -> None:
    """Read into all of `buffer`, which belongs to the volume `number`, or to several."""
    if stream.readinto(buffer.view(np.uint8).data) < buffer.nbytes:  # type: ignore[attr-defined]
        where = "" if number is None else f" in volume {number} of {image.volumes}"
        raise InputError(
            f"{image.data_path}: the file is truncated{where}. Copy or convert it again."
        )


def _verify_checksum(stream: BinaryIO, image: Image) -> None:
    if image.compressed:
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
    with image.open_content() as stream:
        skip(stream, image.offset)
        for rows in row_of[groups]:
            wanted = slice(None) if (rows >= 0).all() else rows >= 0
            for first in range(0, image.grid.size, run):
                cells = buffer[: len(rows) * min(run, image.grid.size - first)]
                fill(stream, cells, image, None)
                yield rows[wanted], first, image.layout.by_volume(cells)[wanted]
        _verify_checksum(stream, image)


def _stream_interleaved(image: Image, used: np.ndarray, consume: Consumer) -> None:
    count = min(max(BATCH_BYTES // image.volume_bytes, ceil(len(used) / MOST_PASSES)), len(used))
    volumes = allocate(image, count, image.grid.size)
    for start in range(0, len(used), count):
        batch = used[start : start + count]
        for rows, first, block in stream_blocks(image, batch):
            volumes[rows, first : first + block.shape[1]] = block
        for row, volume in enumerate(volumes[: len(batch)], start):
            consume(row, volume)


def _stream_consecutive(image: Image, used: np.ndarray, consume: Consumer, jobs: int) -> None:
    rows = {number: row for row, number in enumerate(used.tolist())}
    overlap = jobs > 1 and len(used) > 1
    buffers = list(allocate(image, 2 if overlap else 1, image.grid.size))
    with image.open_content() as stream, ThreadPoolExecutor(1) as helper:
        pending = None
        skip(stream, image.offset)
        for number in range(image.volumes):
            fill(stream, buffers[0], image, number)
            if number not in rows:
                continue
            if pending:
                pending.result()
            if overlap:
                pending = helper.submit(consume, rows[number], buffers[0])
                buffers.reverse()
            else:
                consume(rows[number], buffers[0])
        if pending:
            pending.result()
        _verify_checksum(stream, image)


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

    `volume` is flat, in the stored type, and overwritten later. With a second core, the call runs
    on another thread while the next volume inflates.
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
