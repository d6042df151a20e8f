"""All the rules in which `dtifit-psd fsl` departs from our own fit, to agree with FSL's dtifit."""

import numpy as np

from dtifit_psd.fitting.conventions import Conventions, FlooredSignal
from dtifit_psd.fitting.least_squares import weighted_fit
from dtifit_psd.fitting.tensors import LOG_S0_COLUMN
from dtifit_psd.models.settings import FitSettings

# These three are FSL's own.
SIGNAL_FLOOR = 0.01  # of a first estimate of S0
LARGEST_LOG_S0 = 23  # beyond it, FSL takes that estimate to have failed
TINY_TENSOR = 1e-10  # a squared norm, in (mm²/s)²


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


class FslConventions(Conventions):
    integer_mask = True
    mends_samples = False
    floor_signal = staticmethod(floor_as_fsl)

    def reported_fa(self, fa: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        """FSL gives a tiny tensor no anisotropy."""
        return np.where((tensors**2).sum(axis=0) <= TINY_TENSOR, 0, fa)


def conventions_for(settings: FitSettings) -> Conventions:
    """The one place that asks whose rules a fit follows."""
    return FslConventions() if settings.fsl_rules else Conventions()
