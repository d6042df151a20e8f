"""Small simulated scans with known tensors, for the tests of denoising and error bars."""

import numpy as np
from support import signal_of

from dtifit_psd.phantom import gradient_scheme, rician

WHITE_MATTER = np.diag([1.6e-3, 4e-4, 3e-4])


def two_tissues(shape):
    """Tensors (*shape, 3, 3): a tract that bends along x, beside grey matter in the upper y."""
    x, y = np.indices(shape)[:2]
    along = np.stack([np.cos(x / 6), np.sin(x / 6) * 0.8, np.sin(x / 6) * 0.6], axis=-1)
    tract = 3e-4 * np.eye(3) + 1.3e-3 * along[..., None] * along[..., None, :]
    return np.where((y < shape[1] / 2)[..., None, None], tract, 8e-4 * np.eye(3))


def scan_of(tensors, snr, shells=None, seed=0):
    """Data with S0 = 1000 under Rician noise, and its b-values and directions."""
    bvals, bvecs = gradient_scheme(shells or {0: 2, 1000: 20})
    data = rician(signal_of(tensors, bvals, bvecs), 1000 / snr, np.random.default_rng(seed))
    return data, bvals, bvecs


def uniform(tensor, shape=(10, 10, 10)):
    return np.broadcast_to(tensor, (*shape, 3, 3))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))
