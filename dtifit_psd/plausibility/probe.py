"""A sample of a scan's tissue voxels, in the form that the checks need."""

from functools import cached_property

import numpy as np

from dtifit_psd.model.design import TENSOR_COLUMNS, Design, tensor_columns
from dtifit_psd.model.least_squares import weighted_fit

TISSUE_SHARE = 0.45  # of the typical brightness
CLEAR_B = 1500.0  # s/mm²; up to here tissue stands clear of the noise floor
MOST_VOXELS = 1200
DARKEST = 0.02  # of a voxel's mean; it bounds the logarithm of a zero


def _typical(ordered: np.ndarray) -> float:
    """The median weighted by energy, which is tissue's however much dark background there is."""
    energy = np.cumsum(np.minimum(ordered, ordered[len(ordered) * 995 // 1000]) ** 2)
    return float(ordered[np.searchsorted(energy, energy[-1] / 2)])


def is_tissue(brightness: np.ndarray) -> np.ndarray:
    """Which voxels, of a flat array, are nearly as bright as typical tissue."""
    brightness = brightness.clip(0).astype(float)
    ordered = np.sort(brightness)
    threshold, noise_floor = TISSUE_SHARE * _typical(ordered), ordered[len(ordered) // 4]
    # At low SNR the noise floor passes that test, and tissue is what stands well above it.
    if noise_floor > 0.8 * threshold:
        excess = _typical((ordered - noise_floor).clip(0))
        if excess > noise_floor:
            threshold = noise_floor + TISSUE_SHARE * excess
    return brightness >= threshold


def _mean_of_present(signal: np.ndarray) -> np.ndarray:
    present = np.isfinite(signal)
    return signal.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)


class Probe:
    """`signal` is (volumes used, voxels), with NaN where a sample is missing."""

    def __init__(self, design: Design, signal: np.ndarray) -> None:
        self.design, self.table = design, design.table
        bvals = self.table.bvals
        lowest_weighted = bvals[~self.table.reference].min()
        brightness = _mean_of_present(signal[bvals <= max(CLEAR_B, 1.1 * lowest_weighted)])
        tissue = np.flatnonzero(is_tissue(brightness) & (brightness > 0))
        self.signal = signal[:, tissue[:: 1 + len(tissue) // MOST_VOXELS]]
        self.present = np.isfinite(self.signal)

    def __len__(self) -> int:
        return self.signal.shape[1]

    @cached_property
    def missing_share(self) -> np.ndarray:
        """For each volume, the share of the tissue in which it has no sample."""
        return 1 - self.present.mean(axis=1)

    @cached_property
    def log_signal(self) -> np.ndarray:
        """Relative to each voxel's mean, with zero for what is missing."""
        unit = _mean_of_present(np.abs(self.signal))
        return np.log(np.where(self.present, np.maximum(self.signal / unit, DARKEST), 1))

    @cached_property
    def complete(self) -> tuple[np.ndarray, np.ndarray]:
        """The volumes that are mostly there, and the log signal of voxels that have them all."""
        volumes = np.flatnonzero(self.missing_share < 0.5)
        return volumes, self.log_signal[volumes][:, self.present[volumes].all(axis=0)]

    @cached_property
    def tensors(self) -> np.ndarray:
        """Unconstrained weighted fits (6, voxels), of the voxels that have one."""
        columns = tensor_columns(self.table)
        matrix = np.column_stack([np.ones(len(columns)), columns])
        sample_weights = None if self.present.all() else self.present.astype(float)
        weights = np.exp(2 * self.log_signal)
        linear = weighted_fit(matrix, self.log_signal, weights, sample_weights, reweightings=1)
        fitted = linear.coefficients[TENSOR_COLUMNS]
        return fitted[:, np.isfinite(fitted[0])]
