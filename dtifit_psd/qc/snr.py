"""The signal-to-noise ratio of typical tissue, from a sample of its voxels."""

import numpy as np

from dtifit_psd.fitting.voxel_fit import fit_voxels
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.uncertainty.noise import summarise
from dtifit_psd.uncertainty.residuals import shell_residuals, volume_groups

MOST_VOXELS = 2000  # chosen


@np.errstate(all="ignore")
def tissue_snr(sample: Voxels, table: GradientTable) -> tuple[float, list[float]] | None:
    """The median of S0 over the noise, and of each shell's mean signal over the noise.

    The estimator in use plays no part, so fits compare. None where no sample is to spare.
    """
    if not (len(sample) and volume_groups(table)):
        return None
    sample = sample.part(slice(None, None, 1 + len(sample) // MOST_VOXELS))
    fit = fit_voxels(
        build_design(table, FitSettings(solver="none")), sample.stored, sample.sample_weights()
    )
    scatter, freedom, _ = summarise(shell_residuals(fit), fit.unit)
    if not (known := (freedom > 0) & (scatter > 0)).any():
        return None
    # The median of a scatter lies below the noise, by Wilson and Hilferty's factor.
    noise = scatter[known] / (1 - 2 / (9 * freedom[known])) ** 1.5
    signal = (fit.observations.signal * fit.observations.unit)[:, known]
    by_shell = [median(signal[rows].mean(axis=0) / noise) for rows in table.shells]
    return median(fit.s0[known] / noise), by_shell
