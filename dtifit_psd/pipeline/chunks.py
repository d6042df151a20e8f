"""Fit voxels in cache-sized chunks, within one process."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dtifit_psd.fitting.chunk import Chunk
from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.estimators import fits_in_one_pass
from dtifit_psd.fitting.maps import Maps, Orientation
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.tensors import TENSOR_SIZE
from dtifit_psd.fitting.voxel_fit import VoxelFit, fit_voxels
from dtifit_psd.kernel import library
from dtifit_psd.pipeline.voxels import Rows, Voxels
from dtifit_psd.plausibility.summary import SampleSummary, summarise_samples
from dtifit_psd.resources import keep_freed_memory
from dtifit_psd.uncertainty.availability import FROM_THE_NOISE

CHUNK_VOXELS, CHUNK_SAMPLES = 4096, 1 << 20  # the most of each
# Where NumPy makes no arrays of samples, larger chunks fit the cache, and Python costs less.
LARGE_CHUNK_VOXELS, LARGE_CHUNK_SAMPLES = 16384, 1 << 21
CACHE_LINE = 8  # values
ALWAYS = ("status", "iterations", "gap")
# In linear fits: the cost of keeping something, and of a map by what it needs. Chosen from timings.
EXTRA_COST = {"residuals": 3, "error bars": 20}


# What can be summed over each slice of each volume.
SLICE_SUMS: dict[str, Callable[[Maps], np.ndarray]] = {"outliers": Maps.outliers}


@dataclass
class Fitted:
    """The results for some voxels, in the order in which they were given."""

    maps: Rows = field(default_factory=dict)
    slice_sums: dict[str, np.ndarray] = field(default_factory=dict)  # each (volumes, slices)
    summary: SampleSummary = field(default_factory=SampleSummary)
    denoising: dict[str, Any] | None = None  # what was done, for the record
    kept: Rows = field(default_factory=dict)  # what `Job.keep` asked for

    def make_room(
        self, part: "Fitted", total: int, allocate: Callable[..., Any] = np.empty
    ) -> None:
        """For rows like `part`'s, of so many voxels in `total`, unless there is room already."""
        for own, given in ((self.maps, part.maps), (self.kept, part.kept)):
            for name in given.keys() - own.keys():
                own[name] = allocate((len(given[name]), total), given[name].dtype)

    def window(self, voxels: slice) -> "Fitted":
        """Views of these voxels' rows."""
        maps, kept = (
            {n: rows[:, voxels] for n, rows in own.items()} for own in (self.maps, self.kept)
        )
        return Fitted(maps, kept=kept)

    def put(self, start: int, part: "Fitted", total: int) -> None:
        """Copy `part`'s rows to the voxels from `start` on, among so many in `total`."""
        self.make_room(part, total)
        for own, given in ((self.maps, part.maps), (self.kept, part.kept)):
            for name, rows in given.items():
                own[name][:, start : start + rows.shape[1]] = rows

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
    subsample_share: float = 0.0  # of the voxels, which the checks of the samples examine
    large_chunks: bool = False
    # For later stages, any of "parameters", "outlier_probability", "residuals" and "likelihood".
    keep: frozenset[str] = frozenset()

    @property
    def needs(self) -> set[str]:
        """What its maps take besides the parameters."""
        declared = self.design.model.spec.map_named
        return {needs for name in self.maps if (needs := declared[name].needs)}

    @property
    def uses_noise(self) -> bool:
        return bool(self.design.settings.denoise or self.needs.intersection(FROM_THE_NOISE))

    @property
    def extra_cost(self) -> int:
        return sum(EXTRA_COST.get(name, 0) for name in self.needs | self.keep)

    @property
    def chunk_size(self) -> int:
        """The most voxels in a chunk."""
        voxels = LARGE_CHUNK_VOXELS if self.large_chunks else CHUNK_VOXELS
        samples = LARGE_CHUNK_SAMPLES if self.large_chunks else CHUNK_SAMPLES
        return odd_cache_lines(min(voxels, samples // len(self.design.matrix)) // CACHE_LINE)

    def stays_in_kernel(self, voxels: Voxels) -> bool:
        """Whether C does all the work on the samples, and NumPy sees only the voxels' results."""
        design = self.design
        if self.extra_cost or "samples" in self.needs or not library.active():
            return False
        if voxels.kept or voxels.has_weights:
            return bool(voxels.kept)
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

    def _fit(self, voxels: Voxels) -> VoxelFit:
        given = self.design, voxels.stored, voxels.sample_weights(), voxels.grad_dev
        if voxels.kept:
            return VoxelFit.restore(Chunk(*given), voxels.kept)
        fit = fit_voxels(*given, voxels.rates())
        if not self.masked and (failed := np.flatnonzero(~fit.fitted)).size:
            has_signal = (voxels.part(failed).stored.signal() > 0).any(axis=0)
            fit.status[failed] = Status.FAILED.where(has_signal)
        return fit

    def _kept_rows(self, fit: VoxelFit) -> Rows:
        rows = fit.parameters() if "parameters" in self.keep else {}
        if "outlier_probability" in self.keep and fit.estimate.outlier_probability is not None:
            rows["outlier_probability"] = fit.estimate.outlier_probability
        if "residuals" in self.keep:
            from dtifit_psd.uncertainty.noise import summarise
            from dtifit_psd.uncertainty.residuals import predicted_signal, shell_residuals

            predicted = predicted_signal(fit) if "likelihood" in self.keep else None
            residuals = shell_residuals(fit, predicted)
            rows["residuals"] = summarise(residuals, fit.unit)
            if "likelihood" in self.keep:
                from dtifit_psd.denoise.likelihood import likelihood_rows

                rows |= likelihood_rows(fit, residuals, predicted)
        return rows

    def _map_rows(self, maps: Maps, voxels: Voxels) -> Rows:
        declared, rows = self.design.model.spec.map_named, Rows()
        if "error bars" in self.needs:
            from dtifit_psd.uncertainty.error_bars import ErrorBars

            kept = voxels.kept
            bars = ErrorBars(maps.fit, kept["noise"][0], kept["freedom"][0], kept.get("posterior"))
        for name in {*self.maps, *ALWAYS}:
            if declared[name].needs == "error bars":
                rows[name] = bars.rows(name).astype(self.float_type)
            elif declared[name].needs == "noise":
                rows[name] = maps.where_fitted(voxels.kept[name]).astype(self.float_type)
            else:
                rows[name] = maps.rows(name, self.float_type)
        return rows

    @np.errstate(all="ignore")
    def _chunk(self, voxels: Voxels) -> Fitted:
        maps = Maps(fit := self._fit(voxels), self.orientation)
        fitted = Fitted(self._map_rows(maps, voxels), kept=self._kept_rows(fit))
        if not voxels.kept:
            fitted.add({n: voxels.sum_by_slice(SLICE_SUMS[n](maps)) for n in self.slice_sums})
            fitted.summary = summarise_samples(fit, voxels.numbers, self.subsample_share)
        return fitted


def odd_cache_lines(lines: int) -> int:
    """A length in values at which the rows of a chunk do not share cache sets."""
    return CACHE_LINE * (lines if lines % 2 else lines + 1)
