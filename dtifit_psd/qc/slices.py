"""Find the slices that lost or gained signal, blaming as few as explain the residuals.

One dark slice pulls the fit towards it, and so leaves residuals in sound volumes too. Each slice's
mean signal is therefore fitted again, leaving out the worst volume until the rest agree. So is that
of each patch of a slice, since a pulse can empty the brainstem and hardly change its slice's mean.
"""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.fitting.robust.leave_one_out import Projector, column_basis, leave_out, worst_first
from dtifit_psd.fitting.robust.shell_model import shell_model
from dtifit_psd.gradients.directions import tensor_design
from dtifit_psd.imaging.subsampling import MAD_TO_SD, scattered
from dtifit_psd.pipeline.voxels import Voxels
from dtifit_psd.qc.patches import log_ratio, measured_and_usual

# All are chosen.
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

# For patches. Tuned on the public scans, and on losses planted in them.
# The pulse dents a patch or two of most scans, so a loss must be deep or wide to count.
PATCH_LOSS, DEEP_PATCH_LOSS = 0.35, 0.5  # of what the other volumes predict
WIDE_LOSS = 5  # patches
MOST_PATCHES = 500  # that are looked into; chosen, to bound the time


@dataclass(frozen=True)
class SliceCheck:
    """The arrays are (volumes in use, slices), with slices along the image's third axis."""

    residuals: np.ndarray  # measured over predicted, less 1; NaN where there is too little tissue
    suspect: np.ndarray  # these took no part in the prediction
    in_part: np.ndarray | None = None  # the suspects whose residual is that of their worst patch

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
    signal, present, usual = measured_and_usual(sample)
    return log_ratio(*map(sample.sum_by_slice, (signal, present * usual, usual[None])))


def _model(design: Design) -> np.ndarray:
    """An orthonormal basis (volumes, columns) that follows each shell's level and anisotropy."""
    table, columns = design.table, [shell_model(design)]
    unweighted = tensor_design(np.ones(len(table.bvals)), table.bvecs)
    for shell in table.shells:
        own = unweighted * np.isin(np.arange(len(unweighted)), shell)[:, None]
        columns.append(own if len(shell) >= LARGE_SHELL and not shell.is_reference else own[:, :1])
    return column_basis(np.hstack(columns), atol=1e-3)


def _is_large(log_residuals: np.ndarray) -> np.ndarray:
    return np.abs(np.expm1(log_residuals)) > SUSPECT_RESIDUAL


def _priority(deviations: np.ndarray, redundancy: np.ndarray) -> np.ndarray:
    """Only volumes that are far from their prediction are left out."""
    far = (redundancy > LEAST_REDUNDANCY) & _is_large(deviations)
    return far * np.where(deviations < 0, DARK_FIRST, 1)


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
    projector = Projector.of(basis)
    for row in np.flatnonzero(~present).tolist():
        projector = leave_out(row, projector)
    suspect = np.zeros(len(values), bool)
    most = int(projector.trace() / 3 + 0.7)
    suspect[[row for row, *_ in islice(worst_first(values, projector, _priority), most)]] = True

    def residuals() -> np.ndarray:
        kept = present & ~suspect
        if kept.all():
            return projector @ values
        return values - basis @ np.linalg.lstsq(basis[kept], values[kept], rcond=1e-6)[0]

    if suspect.any():
        spare = projector.diagonal()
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


def _patch_losses(patches: np.ndarray, basis: np.ndarray, shells: list[np.ndarray]) -> np.ndarray:
    """The log residual of the worst patch that lost signal, (volumes, slices); 0 if none did.

    A patch is misfitted more than a slice, and changes more with a shift. But both go on in the
    next slice, and a loss does not, as that slice was excited at another time.
    """
    projector = np.eye(len(basis)) - basis @ basis.T
    redundancy = np.where(projector.diagonal() > LEAST_REDUNDANCY, projector.diagonal(), np.nan)
    filled = patches.copy()
    for rows in shells:
        present = np.isfinite(shell := patches[rows])
        filled[rows] = np.where(present, shell, np.nansum(shell, 0) / present.sum(axis=0).clip(1))
    deviations = np.tensordot(projector / redundancy[:, None], filled, 1)
    deviations[np.isnan(patches)] = np.nan
    padded = np.pad(deviations, [(0, 0), (1, 1), (0, 0)], constant_values=np.nan)
    beside = np.fmax(padded[:, :-2], padded[:, 2:]).clip(max=0)
    limit = np.log1p(-PATCH_LOSS)
    candidates = deviations - beside < limit
    depth = np.where(candidates, deviations, 0).min(axis=0)
    deepest = np.argsort(depth, axis=None)[: min(np.count_nonzero(depth), MOST_PATCHES)]

    losses, counts = np.zeros((2, *patches.shape[:2]))
    for place, patch in zip(*np.unravel_index(deepest, depth.shape), strict=True):
        residuals, suspect = _check_slice(patches[:, place, patch], basis, shells)
        lost = suspect & candidates[:, place, patch] & (residuals < limit)
        losses[lost, place] = np.minimum(losses[lost, place], residuals[lost])
        counts[lost, place] += 1
    return np.where((losses < np.log1p(-DEEP_PATCH_LOSS)) | (counts >= WIDE_LOSS), losses, 0)


def check_slices(sample: Voxels, design: Design, patches: np.ndarray | None = None) -> SliceCheck:
    """`sample` is from `sample_of_slices`, and `patches` from `patches.patch_brightness`."""
    shape = len(design.matrix), sample.slice_count
    residuals, suspect = np.full(shape, np.nan), np.zeros(shape, bool)
    if not len(sample):
        return SliceCheck(residuals, suspect)
    brightness, basis = _log_brightness(sample), _model(design)
    shells = [shell.volumes for shell in design.table.shells]
    losses = np.zeros(shape) if patches is None else _patch_losses(patches, basis, shells)
    for place in np.flatnonzero(np.isfinite(brightness).any(axis=0)):
        found = _check_slice(brightness[:, place], basis, shells)
        residuals[:, place], suspect[:, place] = found
        if (unblamed := (losses[:, place] < 0) & ~suspect[:, place]).any():
            # A patch shows better whose fault it is, and that volume must not mislead the rest.
            found = _check_slice(np.where(unblamed, np.nan, brightness[:, place]), basis, shells)
            residuals[:, place], suspect[:, place] = found
    in_part = (losses < 0) & ~suspect
    return SliceCheck(np.expm1(np.where(in_part, losses, residuals)), suspect | in_part, in_part)
