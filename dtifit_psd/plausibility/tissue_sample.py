"""A sample of a scan's tissue voxels, in the form that the checks need."""

from functools import cached_property

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.tensors import TENSOR_COLUMNS
from dtifit_psd.gradients.directions import tensor_design
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.tissue import is_tissue

CLEAR_B = 1500.0  # s/mm²; up to here tissue stands clear of the noise floor
MOST_VOXELS = 1200
DARKEST = 0.02  # of a voxel's mean; it bounds the logarithm of a zero


class TissueSample:
    """`signal` is (volumes used, voxels), with NaN where a sample is missing."""

    def __init__(self, design: Design, signal: np.ndarray) -> None:
        self.design, self.table = design, design.table
        bvals = self.table.bvals
        lowest_weighted = bvals[~self.table.reference].min()
        brightness = mean_of_present(signal[bvals <= max(CLEAR_B, 1.1 * lowest_weighted)])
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
        unit = mean_of_present(np.abs(self.signal))
        return np.log(np.where(self.present, np.maximum(self.signal / unit, DARKEST), 1))

    @cached_property
    def complete(self) -> tuple[np.ndarray, np.ndarray]:
        """The volumes that are mostly there, and the log signal of voxels that have them all."""
        volumes = np.flatnonzero(self.missing_share < 0.5)
        return volumes, self.log_signal[volumes][:, self.present[volumes].all(axis=0)]

    @cached_property
    def tensors(self) -> np.ndarray:
        """Unconstrained weighted fits (6, voxels), of the voxels that have one."""
        matrix = tensor_design(self.table.bvals, self.table.bvecs)
        sample_weights = None if self.present.all() else self.present.astype(float)
        weights = np.exp(2 * self.log_signal)
        linear = weighted_fit(matrix, self.log_signal, weights, sample_weights, reweightings=1)
        fitted = linear.coefficients[TENSOR_COLUMNS]
        return fitted[:, np.isfinite(fitted[0])]
