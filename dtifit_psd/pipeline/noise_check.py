"""Warn when the noise cannot be measured, because the scan was denoised beforehand."""

import numpy as np

from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.imaging.subsampling import scattered
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.notes import About, Finding, Notes, Remedy
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.uncertainty.prior_denoising import (
    FIRST_VOXELS,
    MOST_VOXELS,
    SIGNS,
    Sign,
    whole_blocks,
)

CODE = "denoised-beforehand"
MOST_CANDIDATES = 8000  # blocks, among which those of tissue are sought; chosen


def _some(blocks: np.ndarray, most: int) -> np.ndarray:
    return blocks[scattered(np.arange(len(blocks))) * len(blocks) < most]


def _signal(voxels: Voxels, positions: np.ndarray) -> np.ndarray:
    """(volumes, *positions.shape), with NaN for an absent sample."""
    ascending, places = np.unique(positions.ravel(), return_inverse=True)
    part = voxels.part(ascending)
    signal, weights = part.stored.signal(), part.sample_weights()
    present = np.isfinite(signal) & (True if weights is None else weights > 0)
    return np.where(present, signal, np.nan)[:, places.reshape(positions.shape)]


def measure(voxels: Voxels, table: GradientTable, sign: Sign) -> float | None:
    """In a sample of the tissue; None if the scan cannot tell."""
    blocks = whole_blocks(voxels.numbers, voxels.shape, sign.blocks)
    if not len(blocks := _some(blocks, MOST_CANDIDATES)):
        return None
    corners = _signal(voxels, blocks[:, [0, -1], [0, -1], [0, -1]])[~table.reference]
    in_tissue = is_tissue(np.nan_to_num(corners).mean(axis=0).min(axis=1))
    for most in (FIRST_VOXELS, MOST_VOXELS):
        signal = _signal(voxels, _some(blocks[in_tissue], most // blocks[0].size))
        value = sign.statistic(signal.swapaxes(0, 1), table)
        if value is not None and value > sign.least + sign.margin:
            break
    return value


def was_denoised(voxels: Voxels, table: GradientTable) -> bool:
    if voxels.was_denoised is not None:
        return voxels.was_denoised
    if len(voxels.shape) not in (2, 3):
        return False
    found = ((measure(voxels, table, sign), sign.least) for sign in SIGNS)
    return any(value is not None and value < least for value, least in found)


def warn_if_denoised(
    voxels: Voxels, table: GradientTable, name: str, notes: Notes, about: About = "scan"
) -> None:
    """Once. If only the quality figures use the noise, it should be `about` the run."""
    if notes.has(CODE):
        return
    if was_denoised(voxels, table):
        text = (
            "the scan seems to have been denoised already, as its residuals are unlike "
            "noise. The noise is measured from them, so the SNR is too high, any error bars are "
            "too small, up to several times, and further denoising does little. The other maps "
            "are not affected"
        )
        remedy = Remedy("for these, fit the scan as it was before denoising")
        notes.add(Finding(about, CODE, name, text, (remedy,)))
