"""How bright each volume is in overlapping patches of each slice."""

import numpy as np

from dtifit_psd.imaging.morphology import deeper_than, fill_holes
from dtifit_psd.imaging.subsampling import scattered
from dtifit_psd.pipeline.voxels import Voxels

# All are chosen.
CELLS_A_SLICE = 120  # in the fullest slice's tissue; a patch is 2 by 2, and in a head 23 mm wide
NARROWEST_CELL = 3  # voxels
VOXELS_A_CELL = 12  # that are sampled, if it has more
LEAST_TISSUE = 0.5  # of a patch; with less it is mostly edge
WILD = 3.0  # of a volume's 99th percentile
DARKEST = 0.02  # of the usual signal; it bounds the logarithm


def measured_and_usual(sample: Voxels) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal, with 0 where it is absent; where it is present; and each voxel's mean."""
    signal, weights = sample.stored.signal(), sample.sample_weights()
    # The fit drops zeros in tissue too: they are resampling's fill.
    present = np.isfinite(signal) & (signal != 0)
    if weights is not None:
        present &= weights > 0
    signal[~present] = 0
    # One wild sample must not speak for its slice.
    wild = WILD * np.sort(np.abs(signal), axis=1)[:, [len(sample) * 99 // 100]]
    signal.clip(-wild, wild, out=signal)
    return signal, present, signal.sum(axis=0) / np.maximum(present.sum(axis=0), 1)


def log_ratio(measured: np.ndarray, expected: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """From sums over a region: the signal, and the usual one where present and everywhere."""
    return np.log(np.maximum(measured / np.where(expected > whole / 2, expected, np.nan), DARKEST))


def _patch_sums(cells: np.ndarray, values: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """From `values` (rows, voxels) in `cells` of a grid of `shape`, to (rows, patches)."""
    sums = np.array([np.bincount(cells, row, shape.prod()) for row in values]).reshape(-1, *shape)
    sums = sums[:, 1:] + sums[:, :-1]
    return (sums[:, :, 1:] + sums[:, :, :-1]).reshape(len(values), -1)


def _steady_part(voxels: Voxels, tissue: np.ndarray, masked: bool, movement: float) -> np.ndarray:
    """The positions of the voxels that stay in the head when it moves by so many mm."""
    image = np.zeros((voxels.slice_count, *voxels.shape[1::-1]), bool)
    image.flat[voxels.numbers if masked else voxels.numbers[tissue]] = True
    # The deep brain can be too far from the coil to pass as tissue.
    image = deeper_than(fill_holes(image), movement, np.array(voxels.voxel_size[::-1]))
    return np.flatnonzero(image.take(voxels.numbers))


def patch_brightness(
    voxels: Voxels, tissue: np.ndarray, masked: bool, movement: float = 0.0
) -> np.ndarray | None:
    """The log signal (volumes, slices, patches), against its voxels' own mean; NaN off the tissue.

    `tissue` is positions among the `voxels`, and stands in for a mask. None if it is too small.
    Its edge is left out to the depth of the `movement`, in mm, which empties it in some volumes.
    """
    if not (tissue := _steady_part(voxels, tissue, masked, movement)).size:
        return None
    tissue = tissue[np.argsort(voxels.numbers[tissue])]
    numbers, slices = voxels.numbers[tissue], voxels.slices[tissue]
    width = max(round(np.sqrt(np.bincount(slices).max() / CELLS_A_SLICE)), NARROWEST_CELL)
    places = np.array(np.divmod(numbers % np.prod(voxels.shape[:2]), voxels.shape[0]))
    places = (places - places.min(axis=1, keepdims=True)) // width
    if (shape := places.max(axis=1) + 1).min() < 2:
        return None
    cells = np.ravel_multi_index(tuple(places), tuple(shape))
    sampled = scattered(numbers) * width**2 < VOXELS_A_CELL

    size = len(voxels.part(tissue[:1]).stored.signal()), voxels.slice_count, np.prod(shape - 1)
    brightness = np.full(size, np.nan, np.float32)
    starts = np.searchsorted(slices, np.arange(voxels.slice_count + 1))
    for place in range(voxels.slice_count):
        within = np.arange(starts[place], starts[place + 1])
        counts = _patch_sums(cells[within], np.ones((1, len(within))), shape)[0]
        if (full := counts >= LEAST_TISSUE * 4 * width**2).any():
            within = within[sampled[within]]
            signal, present, usual = measured_and_usual(voxels.part(tissue[within]))
            rows = signal, present * usual, usual[None]
            sums = (_patch_sums(cells[within], values, shape)[:, full] for values in rows)
            brightness[:, place, full] = log_ratio(*sums)
    return brightness
