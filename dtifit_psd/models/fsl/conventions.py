"""All the rules in which `dtifit-psd fsl` departs from our own fit, to agree with FSL's dtifit."""

from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.design import LOG_S0_COLUMN
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.models.settings import FitSettings

SIGNAL_FLOOR = 0.01  # of a first estimate of S0
LARGEST_LOG_S0 = 23  # beyond it, FSL takes that estimate to have failed
TINY_TENSOR = 1e-10  # a squared norm, in (mm²/s)²


class FlooredSignal(NamedTuple):
    signal: np.ndarray  # (volumes, voxels), positive, in the scan's units
    weights: np.ndarray  # (volumes, voxels), for `--wls`
    least_s0: np.ndarray  # (voxels,): a fitted S0 is raised to this


class Conventions:
    """Our own, which the other modules describe."""

    integer_mask = False  # a mask's voxel is inside from 1 up, rather than above 0
    mends_samples = True  # fill is dropped, and integer wrap-around is undone
    floors_signal = False  # `floor_as_fsl` takes the place of our rule for zeros

    def reported_fa(self, fa: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """The map's values, from the FA (voxels,) of `tensors` (6, voxels)."""
        return fa


class FslConventions(Conventions):
    integer_mask = True
    mends_samples = False
    floors_signal = True

    def reported_fa(self, fa: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """FSL gives a tiny tensor no anisotropy."""
        return np.where((tensors**2).sum(axis=0) <= TINY_TENSOR, 0, fa)


def conventions_for(settings: FitSettings) -> Conventions:
    """The one place that asks whose rules a fit follows."""
    return FslConventions() if settings.fsl_rules else Conventions()


def floor_as_fsl(
    matrix: np.ndarray, signal: np.ndarray, sample_weights: np.ndarray | None, method: str
) -> FlooredSignal:
    """Raise `signal` (volumes, voxels) to 1% of the S0 of a first fit to the design `matrix`."""
    positive = np.where(signal > 0, signal, 1)
    weights, mean = np.square(positive), signal.mean(axis=0)
    first_weights = weights if method == "wls" else None
    first_fit = weighted_fit(matrix, np.log(positive), first_weights, sample_weights)
    log_s0 = first_fit.coefficients[LOG_S0_COLUMN]
    plausible = (log_s0 < LARGEST_LOG_S0) & (np.exp(log_s0) >= mean)
    s0 = np.where(plausible, np.exp(log_s0), np.abs(signal).max(axis=0))
    return FlooredSignal(np.maximum(signal, np.maximum(SIGNAL_FLOOR * s0, 1e-300)), weights, mean)
