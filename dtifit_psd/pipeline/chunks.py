"""Fit voxels in cache-sized chunks, within one process."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dtifit_psd.fitting.design import TENSOR_SIZE, Design
from dtifit_psd.fitting.maps import MAPS_OF_SAMPLES, Maps, Orientation
from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.voxel_fit import VoxelFit, fits_in_one_pass
from dtifit_psd.io.voxels import SamplesOnDisk
from dtifit_psd.kernel import library
from dtifit_psd.plausibility.summary import SampleSummary, summarise_samples
from dtifit_psd.resources import keep_freed_memory

if TYPE_CHECKING:
    from dtifit_psd.fitting.outliers import Rates

CHUNK_VOXELS, CHUNK_SAMPLES = 4096, 1 << 20  # the most of each
# Where NumPy makes no arrays of samples, larger chunks fit the cache, and Python costs less.
LARGE_CHUNK_VOXELS, LARGE_CHUNK_SAMPLES = 16384, 1 << 21
CACHE_LINE = 8  # values
ALWAYS = ("status", "iterations", "gap")


@dataclass(frozen=True)
class Voxels:
    """What there is to fit. The arrays that `part` cuts have voxels along their last axis."""

    samples: np.ndarray | SamplesOnDisk
    numbers: np.ndarray  # in the grid, with its first axis fastest
    weights: np.ndarray | None = None
    grad_dev: np.ndarray | None = None
    shape: tuple[int, ...] = ()  # of the grid; slices run along the third axis
    slice_weights: np.ndarray | None = None  # (volumes, slices)
    outlier_rates: "Rates | None" = None  # for each slice
    slope: float = 1.0
    intercept: float = 0.0
    voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)  # along the grid's axes, in any one unit
    noise: np.ndarray | None = None  # for error bars: the noise, and its degrees of freedom
    gains_differ: bool = False  # between joined series, which has been warned of

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def slice_count(self) -> int:
        return prod(self.shape[2:])

    @property
    def slices(self) -> np.ndarray:
        return self.numbers // prod(self.shape[:2])

    def part(self, which: slice | np.ndarray) -> "Voxels":
        """The voxels at these positions. Samples on disk are read now."""
        names = ("samples", "numbers", "weights", "grad_dev", "noise")
        present = {name: value for name in names if (value := getattr(self, name)) is not None}
        return replace(self, **{name: value[..., which] for name, value in present.items()})

    @property
    def stored(self) -> Stored:
        return Stored(self.samples[..., :], self.slope, self.intercept)

    @property
    def has_weights(self) -> bool:
        return self.weights is not None or self.slice_weights is not None

    def sample_weights(self) -> np.ndarray | None:
        """The user's weights, (volumes, voxels); None for all ones."""
        if self.slice_weights is not None:
            return self.slice_weights.take(self.slices, axis=1)
        return None if self.weights is None else self.weights.astype(np.float64, order="C")

    def rates(self) -> "Rates | None":
        """What the robust method expects of these voxels; None for any other method."""
        if self.outlier_rates is None:
            return None
        from dtifit_psd.fitting.outliers import Rates

        return Rates(*self.outlier_rates)._replace(slices=self.slices)

    def sum_by_slice(self, values: np.ndarray) -> np.ndarray:
        """From `values` (rows, voxels) to (rows, slices of the grid)."""
        slices = self.slices
        if values.dtype == bool:  # few are true, so it is faster to count those
            rows, voxels = np.divmod(np.flatnonzero(values), len(self))
            shape = len(values), self.slice_count
            counts = np.bincount(rows * shape[1] + slices[voxels], minlength=prod(shape))
            return counts.reshape(shape).astype(float)
        runs = np.flatnonzero(np.diff(slices, prepend=-1))
        sums = np.zeros((self.slice_count, len(values)))
        np.add.at(sums, slices[runs], np.add.reduceat(values, runs, axis=1, dtype=float).T)
        return sums.T


# What can be summed over each slice of each volume.
SLICE_SUMS: dict[str, Callable[[Maps], np.ndarray]] = {
    "outliers": Maps.outliers,
    "dropouts": lambda m: np.maximum(-m.outlier_probability, 0),
    "spikes": lambda m: np.maximum(m.outlier_probability, 0),
    "measured": lambda m: m.brightness_weighted(m.fit.observations.signal),
    "predicted": lambda m: m.brightness_weighted(np.exp(m.log_prediction)),
}
TALLIES = SLICE_SUMS  # its released name


@dataclass
class Fitted:
    """The results for some voxels, in the order in which they were given."""

    maps: dict[str, np.ndarray] = field(default_factory=dict)  # each (components, voxels)
    slice_sums: dict[str, np.ndarray] = field(default_factory=dict)  # each (volumes, slices)
    summary: SampleSummary = field(default_factory=SampleSummary)
    denoising: dict[str, Any] | None = None  # what was done, for the record

    def make_room(self, part: "Fitted", total: int) -> None:
        """For maps like `part`'s, of so many voxels in `total`, unless there is room already."""
        for name, rows in part.maps.items():
            if name not in self.maps:
                self.maps[name] = np.empty((len(rows), total), rows.dtype)

    def put(self, start: int, part: "Fitted", total: int) -> None:
        """Copy `part`'s maps to the voxels from `start` on, among so many in `total`."""
        self.make_room(part, total)
        for name, rows in part.maps.items():
            self.maps[name][:, start : start + rows.shape[1]] = rows

    def add(self, slice_sums: dict[str, np.ndarray]) -> None:
        for name, sums in slice_sums.items():
            self.slice_sums[name] = self.slice_sums.get(name, 0) + sums


@dataclass(frozen=True)
class Job:
    """What to do with every chunk."""

    design: Design
    maps: tuple[str, ...]
    masked: bool  # if not, a voxel without signal is outside rather than a failure
    orientation: Orientation = field(default_factory=Orientation)
    float_type: type = np.float32
    slice_sums: tuple[str, ...] = ()  # keys of SLICE_SUMS
    subsample_share: float = 0.0  # of the voxels, which the summary keeps
    large_chunks: bool = False
    extra_cost: ClassVar[int] = 0  # of `map_rows`, in linear fits

    @property
    def chunk_size(self) -> int:
        """The most voxels in a chunk."""
        voxels = LARGE_CHUNK_VOXELS if self.large_chunks else CHUNK_VOXELS
        samples = LARGE_CHUNK_SAMPLES if self.large_chunks else CHUNK_SAMPLES
        return odd_cache_lines(min(voxels, samples // len(self.design.matrix)) // CACHE_LINE)

    def stays_in_kernel(self, voxels: Voxels) -> bool:
        """Whether C does all the work on the samples, and NumPy sees only the voxels' results."""
        design = self.design
        if voxels.has_weights or self.extra_cost or not library.active():
            return False
        if {*self.maps} & {*MAPS_OF_SAMPLES} or {*self.slice_sums} - {"outliers"}:
            return False
        is_plain_tensor = design.matrix.shape[1] == 1 + TENSOR_SIZE
        return is_plain_tensor and fits_in_one_pass(design) and design.settings.method != "nlls"

    def run(self, voxels: Voxels, into: Fitted | None = None) -> Fitted:
        """Fit `voxels` a chunk at a time, in this process. `into` may have room for the maps."""
        keep_freed_memory()
        if into is None and 0 < len(voxels) <= self.chunk_size:
            return self._chunk(voxels.part(slice(None)))
        fitted = into or Fitted()
        for start in range(0, len(voxels), self.chunk_size):
            chunk = self._chunk(voxels.part(slice(start, start + self.chunk_size)))
            fitted.put(start, chunk, len(voxels))
            fitted.add(chunk.slice_sums)
            fitted.summary.add(chunk.summary)
        return fitted

    def map_rows(self, maps: Maps, voxels: Voxels) -> dict[str, np.ndarray]:
        """Each map's rows for one chunk. The spatial stage's jobs add their own."""
        return {name: maps.rows(name, self.float_type) for name in {*self.maps, *ALWAYS}}

    @np.errstate(all="ignore")
    def _chunk(self, voxels: Voxels) -> Fitted:
        weights = voxels.sample_weights()
        fit = VoxelFit(self.design, voxels.stored, weights, voxels.grad_dev, voxels.rates())
        if not self.masked and (failed := np.flatnonzero(~fit.fitted)).size:
            has_signal = (voxels.part(failed).stored.signal() > 0).any(axis=0)
            fit.status[failed] = Status.FAILED.where(has_signal)
        maps = Maps(fit, self.orientation)
        return Fitted(
            self.map_rows(maps, voxels),
            {name: voxels.sum_by_slice(SLICE_SUMS[name](maps)) for name in self.slice_sums},
            summarise_samples(fit, voxels.numbers, self.subsample_share),
        )


def odd_cache_lines(lines: int) -> int:
    """A length in values at which the rows of a chunk do not share cache sets."""
    return CACHE_LINE * (lines if lines % 2 else lines + 1)
