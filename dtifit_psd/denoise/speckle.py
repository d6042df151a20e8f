"""Mend the bright dots that a dark reference sample makes in FA.

Where ringing or the brain's edge darkens the references, the fit is small and not positive. The
nearest positive tensor then has a zero eigenvalue, and so an FA of at least 0.707.
"""

import numpy as np

from dtifit_psd.denoise.field import BASIS, TENSOR, Field, as_matrices, as_triangles
from dtifit_psd.fitting import tensors
from dtifit_psd.fitting.tensors import fractional_anisotropy

# These are chosen, and checked on the real scans of benchmarks/denoising.py.
SMALL_MD = 0.55  # of the brain's median
TRACT_FA = 0.3  # of the surroundings' mean tensor; in a tract, noise alone gives such fits
SURROUNDINGS_WIDTH = 1.0  # voxels
SUSPECT_WEIGHT = 1e-3  # what a suspect, and then its references, still count for
# Raising S0 and MD together in this proportion changes the references and nothing else.
ALONG_REFERENCES = np.array([1, np.sqrt(3), 0, 0, 0, 0, 0])


def mend_speckle(field: Field) -> np.ndarray:
    """Take the weight off such voxels' references, so that their MD comes from their neighbours.

    It changes the field's fits in place, and returns where it did.
    """
    mean, precision = field.fits
    fitted = BASIS @ mean[TENSOR]
    md = tensors.trace(fitted) / 3
    is_suspect = (md < SMALL_MD * np.median(md[field.well_measured])) & ~tensors.is_definite(fitted)
    weights = np.where(is_suspect, SUSPECT_WEIGHT, 1) / field.errors[1] ** 2
    around = field.lattice.local_means(fitted, weights, SURROUNDINGS_WIDTH)
    is_speckle = is_suspect & (fractional_anisotropy(around) < TRACT_FA)

    shortfall = tensors.trace(around[:, is_speckle]) / 3 - md[is_speckle]
    mean[:, is_speckle] += ALONG_REFERENCES[:, None] * shortfall
    matrices = as_matrices(precision[:, is_speckle])
    along = matrices @ ALONG_REFERENCES
    share = (1 - SUSPECT_WEIGHT) / (along @ ALONG_REFERENCES)
    matrices -= share[:, None, None] * along[:, :, None] * along[:, None, :]
    precision[:, is_speckle] = as_triangles(matrices)
    return is_speckle
