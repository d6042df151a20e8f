"""Find the samples that cannot be measurements: resampling's fill, and integer wrap-around.

Each voxel is judged by its own samples. One whose samples are all positive is never changed.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dtifit_psd.fitting.fill import RULES, TENSOR_MODEL, Zeros, find_fill, trial_design
from dtifit_psd.fitting.least_squares import is_determined, select_voxels
from dtifit_psd.fitting.samples import NEGLIGIBLE, Stored
from dtifit_psd.gradients.table import GradientTable

# These are chosen.
CERTAIN = 7.0  # the z-score that it takes to give a voxel up
CERTAIN_SPARE = 5  # and the spare samples that the noise must have been measured on
WORTH_PICKING = 0.1  # of a chunk's voxels; more are screened faster where they lie
NO_VOXELS = np.empty(0, np.intp)


class Screened(NamedTuple):
    """A chunk's samples fit to use, and what was found in them."""

    stored: Stored  # with NaN for fill, and wrapped values restored
    filled: np.ndarray  # (volumes,): samples dropped as fill
    replaced: int  # zeros in the noise, which get a small positive stand-in
    wrapped: int  # voxels
    fill_voxels: np.ndarray  # positions of the voxels that lost samples as fill
    unresolved: np.ndarray  # and of those whose zeros may be fill, but cannot be spared


class Screen:
    """The screening of one scan's chunks. Without `mend`, it only counts."""

    def __init__(self, table: GradientTable, mend: bool = True) -> None:
        self.table, self.mend = table, mend
        self.reference = np.zeros(len(table.bvals), bool)
        self.reference[table.shells[0]] = True

    @cached_property
    def design(self) -> np.ndarray:
        return trial_design(self.table)

    def __call__(
        self, stored: Stored, weights: np.ndarray | None, flawed: np.ndarray | None = None
    ) -> Screened:
        """`weights` are the user's, (volumes, voxels); a sample without weight is not judged.

        `flawed` are the positions of the voxels with a sample that is not positive, if known.
        """
        flawed = _flawed_voxels(stored) if flawed is None else flawed
        if not flawed.size:
            return Screened(stored, np.zeros(len(self.reference), int), 0, 0, NO_VOXELS, NO_VOXELS)
        if len(flawed) > WORTH_PICKING * stored.values.shape[1]:
            return self._screen(stored, weights)

        picked = stored.take(flawed)
        found = self._screen(picked, select_voxels(weights, flawed))
        if found.stored is not picked:
            values = stored.values.astype(found.stored.values.dtype)
            values[:, flawed] = found.stored.values
            stored = stored._replace(values=values)
        return found._replace(
            stored=stored,
            fill_voxels=flawed[found.fill_voxels],
            unresolved=flawed[found.unresolved],
        )

    def _screen(self, stored: Stored, weights: np.ndarray | None) -> Screened:
        zeros, wrapped = self._find_zeros(stored, weights), 0
        if zeros.lowest.min() < 0:
            restored, wrapped = _unwrap(stored, np.flatnonzero(zeros.lowest < 0), self.reference)
            if wrapped and self.mend:
                stored, zeros = restored, self._find_zeros(restored, weights)
        number = int(zeros.number.sum(where=zeros.peak > 0))
        filled = np.zeros(len(self.design), int)
        voxels = np.flatnonzero(zeros.z_score)
        # Our own resampling follows the screening, and leaves zeros only where a spline overshoots.
        if not (self.mend and voxels.size) or self.table.noise_left is not None:
            return Screened(stored, filled, number, wrapped, NO_VOXELS, NO_VOXELS)

        unresolved = self._cannot_be_spared(stored, weights, zeros, voxels)
        is_fill = zeros.is_fill[:, voxels] & ~unresolved
        if is_fill.any():
            values = stored.values.astype(np.result_type(stored.values, np.float32))
            values[:, voxels] = np.where(is_fill, np.nan, values[:, voxels])
            stored, filled = stored._replace(values=values), is_fill.sum(axis=1)
        replaced = number - int(filled.sum())
        return Screened(stored, filled, replaced, wrapped, voxels[~unresolved], voxels[unresolved])

    def _find_zeros(self, stored: Stored, weights: np.ndarray | None) -> Zeros:
        if weights is not None and not weights.all():
            stored = stored._replace(values=np.where(weights > 0, stored.values, np.nan))
        return find_fill(self.design, self.reference, stored)

    def _cannot_be_spared(
        self, stored: Stored, weights: np.ndarray | None, zeros: Zeros, voxels: np.ndarray
    ) -> np.ndarray:
        """Which of `voxels` would have no tensor without zeros that are not certainly fill."""
        kept = np.isfinite(stored.values[:, voxels]) & ~zeros.is_fill[:, voxels]
        if weights is not None:
            kept &= weights[:, voxels] > 0
        noise_is_known = kept.sum(axis=0) >= self.design.shape[1] + CERTAIN_SPARE
        uncertain = ~(noise_is_known & (zeros.z_score[voxels] > CERTAIN))
        needed = np.zeros(len(voxels), bool)
        if uncertain.any():
            needed[uncertain] = ~is_determined(self.design[:, TENSOR_MODEL], kept[:, uncertain])
        return needed


def _flawed_voxels(stored: Stored) -> np.ndarray:
    """Those that may have a zero or negative sample, from a quick look at the stored values."""
    ends = np.stack([stored.values.min(axis=0), stored.values.max(axis=0)])
    signal = stored._replace(values=ends).signal()
    return np.flatnonzero(~(signal.min(axis=0) > NEGLIGIBLE * signal.max(axis=0)))


def _unwrap(stored: Stored, voxels: np.ndarray, reference: np.ndarray) -> tuple[Stored, int]:
    """Restore unsigned values that were read as signed, and count the voxels that had any.

    Only `voxels` are searched. Floats count as converted int16 if they are whole and in its range.
    """
    kind = stored.values.dtype
    span = 2.0 ** (8 * kind.itemsize if kind.kind == "i" else 16)
    if stored.intercept or stored.slope < 0 or np.nanmin(stored.values) > -span / 256:
        return stored, 0
    own = stored.values[:, voxels].astype(float)
    # The most negative value is left out, as some tools mark missing samples with it.
    negative = (own < 0) & (own > -span / 2)
    far_below = (negative & (own < -span / 4)).any(axis=0)
    beneath_bright = (negative & (own < -span / 256))[reference].any(axis=0)
    beneath_bright &= own.max(axis=0) > span / 4
    whole = (own == np.rint(own)).all(axis=0) & (own.max(axis=0) < span / 2)

    restored = np.where(negative, own + span, own)
    # No weighted sample is far brighter than the references, or else it is noise or a spike.
    fits = restored <= restored[reference].max(axis=0) / RULES.falling
    is_wrapped = negative & fits & whole & (far_below | beneath_bright)
    if not is_wrapped.any():
        return stored, 0
    values = stored.values.astype(np.result_type(kind, np.float32))
    values[:, voxels] = np.where(is_wrapped, restored, own)
    return stored._replace(values=values), int(is_wrapped.any(axis=0).sum())
