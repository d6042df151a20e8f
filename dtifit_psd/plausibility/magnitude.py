"""Whether the samples are magnitudes. Each check returns its finding, or None."""

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.imaging.averaging import mean_of_present
from dtifit_psd.imaging.subsampling import quantiles
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.notes import Finding, Remedy
from dtifit_psd.plausibility.tissue_sample import TissueSample

# All are chosen.
FAR_BELOW = (
    0.25,
    4.0,
)  # of a voxel's largest sample: noise stays above, and marks of absence below
OFTEN = 0.15  # of the tissue's samples
UNIFORM = 0.08  # of the range: the most that a decile of evenly spread samples strays
LEAST_SAMPLES = 1000
NOTABLY_NEGATIVE = 0.02  # of a shell's samples in tissue; interpolation leaves fewer


def _swings_below_zero(signal: np.ndarray, reference: np.ndarray) -> bool:
    tissue = signal[:, is_tissue(np.nan_to_num(mean_of_present(np.abs(signal[reference]))))]
    depth = -tissue / np.fmax.reduce(tissue)
    return bool(np.mean((depth > FAR_BELOW[0]) & (depth < FAR_BELOW[1])) > OFTEN)


def _fills_its_range(weighted: np.ndarray) -> bool:
    """Phase is spread evenly over its range, in any units, and changes from volume to volume."""
    weighted = weighted[:, np.isfinite(weighted).all(axis=0)]
    if weighted.size < LEAST_SAMPLES:
        return False
    shares = np.linspace(0, 1, 11)
    deciles = quantiles(weighted.ravel(), shares.tolist())
    is_even = np.abs((deciles - deciles[0]) / np.ptp(deciles) - shares).max() < UNIFORM
    # Tissue of one kind can fill its range too, but then it is alike from voxel to voxel.
    by_voxel, by_volume = (weighted.var(axis=axis).mean() / weighted.var() for axis in (0, 1))
    return bool(is_even and by_voxel > 0.5 and by_volume > 0.25)


def phase_image(design: Design, signal: np.ndarray, unwrapped: bool) -> Finding | None:
    """`signal` is (volumes, voxels), before any choice of tissue, which presumes a magnitude.

    With `unwrapped`, some negative samples were taken for integer wrap-around, and raised.
    """
    lowest = design.table.shells[0].volumes
    few = signal[:, :: 1 + signal.size // (20 * LEAST_SAMPLES)]
    if unwrapped:  # raise the rest too, as phase is the same a whole turn on
        few = np.where(few < 0, few + np.fmax.reduce(few, axis=None), few)
    if np.fmin.reduce(few, axis=None) < 0 and _swings_below_zero(few, lowest):
        found = "many of the tissue's samples are negative, and as large as the positive ones"
    elif _fills_its_range(few) and not _peaks_in(few, lowest):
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


def negative_samples(sample: TissueSample) -> Finding | None:
    """Phase-corrected real data keeps the noise's sign, which only a fit of the signal can use."""
    if sample.design.settings.method == "nlls" or sample.signal.size < LEAST_SAMPLES:
        return None
    negative = (sample.signal < 0) & (sample.signal > -np.fmax.reduce(sample.signal))
    shell = max(sample.table.weighted_shells, key=lambda shell: negative[shell.volumes].mean())
    if (share := negative[shell.volumes].mean()) < NOTABLY_NEGATIVE:
        return None
    return Finding.of_scan(
        "negative-samples",
        f"{share:.0%} of the tissue's samples at b={shell.b:.0f} are negative, as in real-valued "
        "data. They have no logarithm and were replaced, which biases MD",
        Remedy("use --method nlls, which fits them as they are", "--method", "nlls"),
    )
