"""A sample of a scan's tissue voxels, in the form that the checks need."""

from functools import cached_property

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.diffusivities import TISSUE_MD, equivalent_b
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.tensors import TENSOR_COLUMNS
from dtifit_psd.gradients.directions import tensor_design
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.imaging.tissue import is_tissue

# These are chosen.
CLEAR_B = 1500.0  # s/mm²; up to here tissue stands clear of the noise floor
SMOOTH_B = 3100.0  # s/mm², in a brain; above it, parallel fibres are far from any tensor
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
    def diffusivity(self) -> float | None:
        """1/b where the typical voxel has decayed to 1/e, or None if no tissue decays so.

        Unlike a tensor's MD, it is not lowered by shells far beyond that.
        """
        volumes, log_signal = self.complete
        shells = [np.isin(volumes, shell) for shell in self.table.shells]
        shells = [members for members in shells if members.any()]
        if len(shells) < 2 or not log_signal.size:
            return None
        b, fall = [self.table.bvals[volumes[shells[0]]].mean()], [0.0]
        start = log_signal[shells[0]].mean(axis=0)
        for members in shells[1:]:
            b.append(self.table.bvals[volumes[members]].mean())
            fall.append(median(start - log_signal[members].mean(axis=0)))
            if fall[-1] >= 1:
                break
        reached = min(fall[-1], 1)
        md = reached / (np.interp(reached, fall[-2:], b[-2:]) - b[0]) if fall[-1] > 0 else 0
        return float(md) if TISSUE_MD[0] <= md <= TISSUE_MD[1] else None

    @cached_property
    def smooth_b(self) -> float:
        """The highest b at which the volumes are compared with a tensor."""
        return equivalent_b(SMOOTH_B, self.diffusivity)

    @cached_property
    def tensors(self) -> np.ndarray:
        """Unconstrained weighted fits (6, voxels), of the voxels that have one."""
        matrix = tensor_design(self.table.bvals, self.table.bvecs)
        sample_weights = None if self.present.all() else self.present.astype(float)
        weights = np.exp(2 * self.log_signal)
        linear = weighted_fit(matrix, self.log_signal, weights, sample_weights, reweightings=1)
        fitted = linear.coefficients[TENSOR_COLUMNS]
        return fitted[:, np.isfinite(fitted[0])]
