"""What the one pass over the samples notes down: counts, and a few thousand voxels to examine."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.status import Status
from dtifit_psd.fitting.voxel_fit import VoxelFit
from dtifit_psd.imaging.subsampling import scattered
from dtifit_psd.notes import Finding

SUBSAMPLE_VOXELS, SUBSAMPLE_SAMPLES = 5000, 400_000  # the most of each; chosen


@dataclass
class SampleSummary:
    """Of one chunk, or summed over a scan's."""

    counts: Counter[str] = field(default_factory=Counter)
    filled: np.ndarray | int = 0  # samples dropped as fill, by volume used
    subsample: list[np.ndarray] = field(default_factory=list)  # (volumes, voxels); NaN if dropped
    finding: Finding | None = None  # what `review` found wrong with the scan as a whole
    # The largest sample of each voxel that its zeros left without a tensor.
    padded_peaks: list[np.ndarray] = field(default_factory=list)

    def add(self, other: "SampleSummary") -> None:
        self.counts.update(other.counts)
        self.filled = self.filled + other.filled
        self.subsample += other.subsample
        self.padded_peaks += other.padded_peaks


def subsample_share(volumes: int, voxels: int) -> float:
    """The share of a scan's voxels to keep for examination."""
    return min(SUBSAMPLE_VOXELS, SUBSAMPLE_SAMPLES / volumes, voxels) / max(voxels, 1)


def at_integer_limit(stored: Stored, reference: np.ndarray) -> dict[str, int]:
    """Voxels clipped at their type's largest value, and those where a small negative wrapped."""
    values, slope, intercept = stored
    if values.dtype.kind not in "iu" or slope != 1 or intercept:
        return {}
    limit = np.iinfo(values.dtype).max
    if values.max() < 0.9 * limit:
        return {}
    high = values[:, values.max(axis=0) >= 0.9 * limit].astype(float)
    lone_spike = np.zeros(high.shape[1], bool)
    if values.dtype.kind == "u" and reference.any():
        lone_spike = high[reference].min(axis=0) < limit / 8
        lone_spike &= high[~reference].max(axis=0) >= 0.9 * limit
    clipped = (high == limit).any(axis=0) & ~lone_spike
    return {"clipped": int(clipped.sum()), "wrapped_negative": int(lone_spike.sum())}


def _not_finite(fit: VoxelFit) -> int:
    values = fit.chunk.as_stored.values
    if values.dtype.kind != "f":
        return 0
    altered = np.flatnonzero(Status.SAMPLES_REPLACED.is_set(fit.estimate.status))
    return int(np.count_nonzero(~np.isfinite(values[:, altered])))


def _out_of_view(fit: VoxelFit) -> int:
    """The voxels of a resampled scan that failed for absent samples, rather than for zeros."""
    if fit.design.table.noise_left is None:
        return 0
    return int(np.isnan(fit.chunk.as_stored.values[:, ~fit.fitted]).any(axis=0).sum())


def summarise_samples(fit: VoxelFit, numbers: np.ndarray, share: float) -> SampleSummary:
    """`numbers` are the chunk's voxels' in the grid, so no chunk decides the subsample."""
    screened = fit.chunk.screened
    failed = screened.fill_voxels[~fit.fitted[screened.fill_voxels]]
    padded = fit.chunk.stored.take(np.append(failed, screened.unresolved)).signal()
    counts = Counter(
        **at_integer_limit(fit.chunk.as_stored, fit.design.table.reference),
        replaced=screened.replaced,
        not_finite=_not_finite(fit),
        wrapped=screened.wrapped,
        failed_for_fill=len(failed),
        out_of_view=_out_of_view(fit),
        implausible=int(np.count_nonzero(fit.implausible)),
    )
    picked = np.flatnonzero(scattered(numbers) < share)
    signal = fit.chunk.stored.take(picked).signal()
    if fit.chunk.weights is not None:
        signal[fit.chunk.weights[:, picked] == 0] = np.nan
    return SampleSummary(counts, screened.filled, [signal], padded_peaks=[np.fmax.reduce(padded)])
