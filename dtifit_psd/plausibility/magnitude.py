"""Whether the samples are magnitudes. Each check returns its finding, or None."""

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.subsampling import quantiles
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.notes import Finding, Remedy

# All are chosen.
FAR_BELOW = (0.25, 4.0)  # of a voxel's largest sample; noise is less, and marks of absence more
OFTEN = 0.15  # of the tissue's samples
UNIFORM = 0.08  # of the range: the most that a decile of evenly spread samples strays
LEAST_SAMPLES = 1000
NOTABLY_NEGATIVE = 0.02  # of a shell's samples in tissue; interpolation leaves fewer


def _tissue(design: Design, signal: np.ndarray) -> np.ndarray:
    """The voxels that are bright in the references. By the weighted volumes, the choice would
    favour those that have no negative samples."""
    lowest = np.abs(signal[design.table.shells[0].volumes])
    return signal[:, is_tissue(np.nan_to_num(mean_of_present(lowest)))]


def _swings_below_zero(tissue: np.ndarray) -> bool:
    depth = -tissue / np.fmax.reduce(tissue)
    return bool(np.mean((depth > FAR_BELOW[0]) & (depth < FAR_BELOW[1])) > OFTEN)


def _fills_its_range(signal: np.ndarray) -> bool:
    """Phase is spread evenly over its range, in any units, and changes from volume to volume."""
    signal = signal[:, np.isfinite(signal).all(axis=0)]
    if signal.size < LEAST_SAMPLES:
        return False
    shares = np.linspace(0, 1, 11)
    deciles = quantiles(signal.ravel(), shares.tolist())
    is_even = np.abs((deciles - deciles[0]) / np.ptp(deciles) - shares).max() < UNIFORM
    # Tissue of one kind can fill its range too, but then it is alike from voxel to voxel.
    by_voxel, by_volume = (signal.var(axis=axis).mean() / signal.var() for axis in (0, 1))
    return bool(is_even and by_voxel > 0.5 and by_volume > 0.25)


def phase_image(design: Design, signal: np.ndarray, unwrapped: bool) -> Finding | None:
    """`signal` is (volumes, voxels), before any choice of tissue, which presumes a magnitude.

    With `unwrapped`, some negative samples were taken for integer wrap-around, and raised.
    """
    lowest = design.table.shells[0].volumes
    few = signal[:, :: 1 + signal.size // (20 * LEAST_SAMPLES)]
    if unwrapped:  # raise the rest too, as phase is the same a whole turn on
        few = np.where(few < 0, few + np.fmax.reduce(few, axis=None), few)
    if np.fmin.reduce(few, axis=None) < 0 and _swings_below_zero(_tissue(design, few)):
        found = "many of the tissue's samples are negative, and as large as the positive ones"
    elif not _peaks_in(few, lowest) and _fills_its_range(few):
        found = "the samples are spread evenly over their range, whatever their b-value"
    else:
        return None
    return Finding.of_scan(
        "not-magnitude",
        f"this is not a magnitude image, so the maps mean nothing: {found}. It may be the phase, "
        "or the real or imaginary part",
        Remedy("fit the magnitude series"),
    )


def _peaks_in(signal: np.ndarray, volumes: np.ndarray) -> bool:
    """Whether most voxels are at their brightest in one of these `volumes`, as tissue is."""
    return bool(np.mean(np.fmax.reduce(signal[volumes]) >= np.fmax.reduce(signal)) > 0.5)


def negative_samples(design: Design, signal: np.ndarray) -> Finding | None:
    """Phase-corrected real data keeps the noise's sign, which only a fit of the signal can use."""
    if design.settings.method == "nlls" or not np.fmin.reduce(signal, axis=None) < 0:
        return None
    if (tissue := _tissue(design, signal)).size < LEAST_SAMPLES:
        return None
    negative = (tissue < 0) & (tissue > -np.fmax.reduce(tissue))
    shell = max(design.table.weighted_shells, key=lambda shell: negative[shell.volumes].mean())
    if (share := negative[shell.volumes].mean()) < NOTABLY_NEGATIVE:
        return None
    return Finding.of_scan(
        "negative-samples",
        f"{share:.0%} of the tissue's samples at b={shell.b:.0f} are negative, as in real-valued "
        "data. They have no logarithm and were replaced, which biases MD",
        Remedy("use --method nlls, which fits them as they are", "--method", "nlls"),
    )
