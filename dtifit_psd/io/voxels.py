"""Stream an image's volumes, keeping only the voxels that are wanted, in their stored type."""

from collections.abc import Callable
from contextlib import closing
from types import EllipsisType
from typing import BinaryIO

import numpy as np

from dtifit_psd.io.files import open_stored
from dtifit_psd.io.image import Image
from dtifit_psd.io.streaming import (
    Consumer,
    allocate,
    fill,
    require_memory,
    scaled,
    stream_blocks,
    stream_runs,
    stream_volumes,
)
from dtifit_psd.kernel import library
from dtifit_psd.kernel.runs import LONGEST_GAP, read_runs

Tick = Callable[[int], object]


def _no_tick(count: int) -> None:
    pass


def _stream(
    image: Image, used: np.ndarray, consume: Consumer, jobs: int, watch: Consumer | None
) -> None:
    def both(row: int, volume: np.ndarray) -> None:
        consume(row, volume)
        if watch:
            watch(row, volume)

    stream_volumes(image, used, both, jobs)


class SamplesOnDisk:
    """Stands in for the (volumes, voxels) array of an uncompressed image, and reads on indexing.

    So each worker reads its own voxels, and the scan is never in memory as a whole.
    """

    def __init__(self, image: Image, used: np.ndarray, index: np.ndarray) -> None:
        self.image, self.used, self.index = image, used, index

    def __getitem__(self, key: tuple[EllipsisType, slice | np.ndarray]) -> np.ndarray:
        image, index = self.image, self.index[key[1]]
        samples = allocate(image, len(self.used), len(index))
        if not index.size:
            return samples
        offsets = image.offset + self.used * image.volume_bytes
        with open_stored(image.data_path) as file:
            if library.active() and read_runs(file.fileno(), offsets, index, samples):
                return samples
            jumps = np.flatnonzero(np.abs(np.diff(index)) * image.dtype.itemsize > LONGEST_GAP) + 1
            for part in map(slice, [0, *jumps], [*jumps, len(index)]):
                first = int(index[part].min())
                spans = offsets + first * image.dtype.itemsize
                self._read_span(file, spans, index[part] - first, samples[:, part])
        return samples

    def _read_span(
        self, stream: BinaryIO, spans: np.ndarray, within: np.ndarray, out: np.ndarray
    ) -> None:
        """Read from each volume the voxels numbered `within`, from its offset in `spans`."""
        image = self.image
        span = np.empty(within.max() + 1, image.dtype)
        for row, number, start in zip(out, self.used.tolist(), spans.tolist(), strict=True):
            stream.seek(start)
            fill(stream, span, image, number)  # which names the fault that stopped the kernel
            span.take(within, out=row, mode="wrap")


def _gather_interleaved(image: Image, used: np.ndarray, index: np.ndarray) -> np.ndarray:
    samples, order = allocate(image, len(used), len(index)), np.argsort(index, kind="stable")
    ascending = index[order]
    in_order = np.array_equal(ascending, index)
    for rows, first, block in stream_blocks(image, used):
        start, stop = np.searchsorted(ascending, [first, first + block.shape[1]])
        place = (rows, slice(start, stop)) if in_order else np.ix_(rows, order[start:stop])
        samples[place] = block[:, ascending[start:stop] - first]
    return samples


def _gather_runs(
    image: Image, used: np.ndarray, index: np.ndarray, jobs: int, tick: Tick
) -> np.ndarray:
    """For an ascending `index`. No volume is put together, as most of it is not wanted."""
    samples = allocate(image, len(used), len(index))
    with closing(stream_runs(image, used, jobs)) as runs:
        for row, first, run in runs:
            start, stop = index.searchsorted([first, first + len(run)])
            run.take(index[start:stop] - first, out=samples[row, start:stop], mode="wrap")
            if first + len(run) == image.grid.size:
                tick(1)
    return samples


def read_voxels(
    image: Image,
    used: np.ndarray,
    index: np.ndarray,
    jobs: int = 1,
    tick: Tick = _no_tick,
    watch: Consumer | None = None,
) -> np.ndarray:
    """The voxels numbered `index` of the volumes numbered `used`, as (volumes, voxels).

    `watch` is shown each whole volume, as `stream_volumes` gives it.
    """
    if image.layout:
        if watch:
            stream_volumes(image, used, watch)
        samples = _gather_interleaved(image, used, index)
        tick(len(used))
        return samples
    if image.one_compressed_file and not watch and (index[1:] > index[:-1]).all():
        return _gather_runs(image, used, index, jobs, tick)
    samples = allocate(image, len(used), len(index))

    def gather(row: int, volume: np.ndarray) -> None:
        volume.take(index, out=samples[row], mode="wrap")
        tick(1)

    _stream(image, used, gather, jobs, watch)
    return samples


def read_first_volume(image: Image) -> np.ndarray:
    """Scaled values, flat."""
    volumes: list[np.ndarray] = []
    stream_volumes(image, np.array([0]), lambda _, volume: volumes.append(volume.copy()))
    return scaled(image, volumes[0])


class _SignalGatherer:
    """Keeps a voxel from the first volume in which it is positive or has changed.

    Until then it held its first volume's value, so its earlier samples can be filled in exactly.
    """

    def __init__(self, image: Image, rows: int, tick: Tick) -> None:
        self.image, self.tick = image, tick
        self.bits = np.dtype(f"u{image.dtype.itemsize}" if image.dtype.itemsize <= 8 else "V16")
        self.index, self.samples = np.empty(0, np.intp), allocate(image, rows, 0)

    def __call__(self, row: int, volume: np.ndarray) -> None:
        if row == 0:
            self.first, self.unseen = volume.copy(), np.ones(len(volume), bool)
            found = scaled(self.image, volume) > 0
        else:
            found = (volume.view(self.bits) != self.first.view(self.bits)) & self.unseen
        if found.any():
            self._add(row, np.flatnonzero(found))
        volume.take(self.index, out=self.samples[row, : len(self.index)], mode="wrap")
        self.tick(1)

    def _add(self, row: int, voxels: np.ndarray) -> None:
        before, after = len(self.index), len(self.index) + len(voxels)
        if after > self.samples.shape[1]:
            room = min(after + after // 8, self.image.grid.size)
            larger = allocate(self.image, len(self.samples), room)
            larger[:row, :before] = self.samples[:row, :before]
            self.samples = larger
        self.samples[:row, before:after] = self.first[voxels]
        self.index = np.concatenate([self.index, voxels])
        self.unseen[voxels] = False


def _positive_somewhere(image: Image, used: np.ndarray) -> np.ndarray:
    found = np.zeros(image.grid.size, bool)
    for _, first, block in stream_blocks(image, used):
        found[first : first + block.shape[1]] |= (scaled(image, block) > 0).any(axis=0)
    return np.flatnonzero(found)


def read_signal(
    image: Image,
    used: np.ndarray,
    jobs: int = 1,
    tick: Tick = _no_tick,
    watch: Consumer | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and samples of the voxels that may have signal, in no particular order."""
    require_memory(image, 3 * image.volume_bytes)
    if image.layout:  # a first pass counts the voxels, so that their samples need no room to grow
        index = _positive_somewhere(image, used)
        return index, read_voxels(image, used, index, jobs, tick, watch)
    gatherer = _SignalGatherer(image, len(used), tick)
    _stream(image, used, gatherer, jobs, watch)
    return gatherer.index, gatherer.samples[:, : len(gatherer.index)]
