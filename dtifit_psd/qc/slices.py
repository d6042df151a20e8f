"""Find the slices that lost or gained signal, blaming as few as explain the residuals.

One dark slice pulls the fit towards it, and so leaves residuals in sound volumes too. Each slice's
mean signal is therefore fitted again, leaving out the worst volume until the rest agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.shell_model import shell_model
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.imaging.subsampling import MAD_TO_SD, scattered
from dtifit_psd.pipeline.voxels import Voxels

SUSPECT_RESIDUAL = 0.2  # of what the other volumes predict
SUSPECT_SCATTERS = 5.0  # of its shell's scatter in that slice, which holds noise and misfit
SLIGHT_SLICE = 0.25  # of the fullest slice's tissue; with less, a slice is mostly edge
VOXELS_A_SLICE, FEWEST_VOXELS = (100, 300), 10
MOST_SAMPLES = 2_000_000  # beyond this, slices give fewer voxels
LARGE_SHELL = 15  # volumes; these can spare a tensor of their own
LEAST_REDUNDANCY = 0.2  # 1 - leverage; with less, the others cannot speak for a volume
DARK_FIRST = 1.1  # where two volumes only contradict each other, signal was lost, not gained
ALIGNED = 0.5  # the range of a shell's log signal in a slice, over its directions
DEEP_LOSS, END_SLICES = 0.35, 3
WILD = 3.0  # of a volume's 99th percentile
DARKEST = 0.02  # of the usual signal; it bounds the logarithm


@dataclass(frozen=True)
class SliceCheck:
    """Both arrays are (volumes in use, slices), with slices along the image's third axis."""

    residuals: np.ndarray  # measured over predicted, less 1; NaN where there is too little tissue
    suspect: np.ndarray  # these took no part in the prediction

    def worst(self) -> tuple[int, int] | None:
        """The row and the slice of the largest residual, among the suspects if there are any."""
        counted = self.suspect if self.suspect.any() else np.isfinite(self.residuals)
        if not counted.any():
            return None
        sizes = np.where(counted, np.abs(self.residuals), -1)
        row, place = np.unravel_index(sizes.argmax(), sizes.shape)
        return int(row), int(place)

    def despite_movement(self) -> "SliceCheck":
        """Only the suspects that a movement cannot explain: deep losses, away from the ends.

        A head that moves takes tissue out of the outermost slices and the mask, and brings it in.
        """
        places = np.flatnonzero(np.isfinite(self.residuals).any(axis=0))
        inner = np.zeros(self.suspect.shape[1], bool)
        inner[places[END_SLICES:-END_SLICES]] = True
        return replace(self, suspect=self.suspect & inner & (self.residuals < -DEEP_LOSS))


def sample_of_slices(voxels: Voxels, tissue: np.ndarray, volumes: int) -> Voxels:
    """A few hundred of the `tissue` voxels of each slice that has enough."""
    numbers, slices = voxels.numbers[tissue], voxels.slices[tissue]
    counts = np.bincount(slices)
    each = np.clip(MOST_SAMPLES / (volumes * np.count_nonzero(counts)), *VOXELS_A_SLICE)
    wanted = scattered(numbers) * counts[slices] < each
    wanted &= counts[slices] >= max(SLIGHT_SLICE * counts.max(), FEWEST_VOXELS)
    return voxels.part(tissue[wanted][np.argsort(numbers[wanted])])


def _log_brightness(sample: Voxels) -> np.ndarray:
    """Of each slice of each volume, against its voxels' own mean; NaN where most is missing."""
    signal, weights = sample.stored.signal(), sample.sample_weights()
    # The fit drops zeros in tissue too: they are resampling's fill.
    present = np.isfinite(signal) & (signal != 0)
    if weights is not None:
        present &= weights > 0
    signal[~present] = 0
    # One wild sample must not speak for its slice.
    wild = WILD * np.sort(np.abs(signal), axis=1)[:, [len(sample) * 99 // 100]]
    signal.clip(-wild, wild, out=signal)
    usual = signal.sum(axis=0) / np.maximum(present.sum(axis=0), 1)
    expected = sample.sum_by_slice(present * usual)
    enough = expected > 0.5 * sample.sum_by_slice(usual[None])
    return np.log(
        np.maximum(sample.sum_by_slice(signal) / np.where(enough, expected, np.nan), DARKEST)
    )


def _model(design: Design) -> np.ndarray:
    """An orthonormal basis (volumes, columns) that follows each shell's level and anisotropy."""
    table, columns = design.table, [shell_model(design)]
    for rows in (shell.volumes for shell in table.shells):
        own = np.zeros((len(table.bvals), 7))
        own[rows, 0] = 1
        if len(rows) >= LARGE_SHELL and not table.reference[rows[0]]:
            own[rows, 1:] = outer_products(table.bvecs[rows])
        columns.append(own)
    matrix = np.hstack(columns)
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return basis[:, sizes > 1e-3]


def _leave_out(row: int, redundancy: np.ndarray) -> np.ndarray:
    """The matrix that turns values into residuals, once volume `row` has no say in the fit."""
    own = redundancy[row, row]
    if own <= 1e-6:
        return redundancy
    return redundancy - np.outer(redundancy[row], redundancy[row]) / own


def _is_large(log_ratio: np.ndarray) -> np.ndarray:
    return np.abs(np.expm1(log_ratio)) > SUSPECT_RESIDUAL


def _worst_first(values: np.ndarray, redundancy: np.ndarray) -> list[int]:
    """The volumes to leave out, one at a time, until no other is far from its prediction."""
    left_out: list[int] = []
    for _ in range(int(np.trace(redundancy) / 3 + 0.7)):
        residuals, spare = redundancy @ values, np.diag(redundancy).clip(1e-6)
        far = (spare > LEAST_REDUNDANCY) & _is_large(residuals / spare)
        if not far.any():
            break
        surprise = np.abs(residuals) / np.sqrt(spare) * np.where(residuals < 0, DARK_FIRST, 1)
        left_out.append(int(np.where(far, surprise, 0).argmax()))
        redundancy = _leave_out(left_out[-1], redundancy)
    return left_out


def _is_beyond_misfit(residuals: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """Whether log residuals are more than the model can miss by in a shell with `sound` values.

    Where a slice's fibres are aligned, it misses by a part of their anisotropy, and most of all
    it falls short of the sharp peak of signal across them.
    """
    anisotropy = np.ptp(sound) if sound.size else 0.0
    return (np.abs(residuals) > anisotropy / 2) & ((residuals < 0) | (anisotropy < ALIGNED))


def _check_slice(
    values: np.ndarray, basis: np.ndarray, shells: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The log residuals of one slice's volumes, and which are suspect."""
    present, values = np.isfinite(values), np.nan_to_num(values)
    redundancy = np.eye(len(values)) - basis @ basis.T
    for row in np.flatnonzero(~present).tolist():
        redundancy = _leave_out(row, redundancy)
    suspect = np.zeros(len(values), bool)
    suspect[_worst_first(values, redundancy)] = True

    def residuals() -> np.ndarray:
        kept = present & ~suspect
        if kept.all():
            return redundancy @ values
        return values - basis @ np.linalg.lstsq(basis[kept], values[kept], rcond=1e-6)[0]

    if suspect.any():
        spare = np.diag(redundancy)
        telling = spare > LEAST_REDUNDANCY
        left = residuals()
        # On one scale: the fit shrinks its own volumes' residuals, and inflates the others'.
        root = np.sqrt(spare.clip(1e-6))
        sizes = np.abs(left) * np.where(suspect, root, 1 / root)
        for rows in shells:
            peers = rows[telling[rows]] if telling[rows].sum() >= 6 else telling
            suspect[rows] &= sizes[rows] > SUSPECT_SCATTERS * MAD_TO_SD * np.median(sizes[peers])
            suspect[rows] &= _is_beyond_misfit(left[rows], values[rows][(present & ~suspect)[rows]])
        suspect &= _is_large(residuals())
    return np.where(present, residuals(), np.nan), suspect


def check_slices(sample: Voxels, design: Design) -> SliceCheck:
    """`sample` is from `sample_of_slices`."""
    shape = len(design.matrix), sample.slice_count
    residuals, suspect = np.full(shape, np.nan), np.zeros(shape, bool)
    if len(sample):
        brightness, basis = _log_brightness(sample), _model(design)
        for place in np.flatnonzero(np.isfinite(brightness).any(axis=0)):
            found = _check_slice(
                brightness[:, place], basis, [s.volumes for s in design.table.shells]
            )
            residuals[:, place], suspect[:, place] = found
    return SliceCheck(np.expm1(residuals), suspect)
