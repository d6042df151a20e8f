"""The noise floor: the mean of a magnitude lies above its signal, by 1.25 σ where there is none."""

from math import erf

import numpy as np

# Fitted to the Rician distribution, whose mean it gives to 0.001 σ.
NUMERATOR, DENOMINATOR = (0.00740, 0.03475, 0.57080), (0.01480, 0.08493, 0.43945, 1.0)
# Derived: whatever its mean, Gaussian noise takes a sample below DARK σ at least six times as often
# as Rician noise does. Chosen: half as often as Gaussian noise, and a few more, tells them apart.
DARK, SHARE_OF_GAUSSIAN, BY_CHANCE = 0.2, 0.5, 5


def rician_mean(snr: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A magnitude's mean, nearly its derivative by ln `snr`, and its variance, for noise of 1."""
    power = snr * snr
    lost = np.polyval(NUMERATOR, power) / np.polyval(DENOMINATOR, power)  # of the variance
    mean = np.sqrt(power + 1 + lost)
    return mean, power * (1 - 0.66 * lost * lost) / mean, 1 - lost


def has_floor(samples: np.ndarray, means: np.ndarray, spare: float) -> bool:
    """Whether `samples` avoid zero as magnitudes do. They and their fitted `means` are in σ.

    Real-valued images do not, nor do those whose floor has been subtracted. A scan that is too
    bright to tell is taken to have one, which then hardly matters. `spare` is the share of the
    noise's variance that the fit leaves in its residuals.
    """
    knots = np.linspace(-6, 6, 121)
    normal = [(1 + erf(z / np.sqrt(2))) / 2 for z in knots]
    expected = np.interp((DARK - means) / np.sqrt(spare), knots, normal).sum()
    return bool(np.count_nonzero(samples < DARK) <= SHARE_OF_GAUSSIAN * expected + BY_CHANCE)
