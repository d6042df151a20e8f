"""Judge by their images whether two references are a reversed pair.

A field can make almost any two heads alike, with displacements as large as true ones. But it only
moves signal along the phase axis, so what is left once it has been fitted tells a false pair.
"""

from typing import Literal

import numpy as np

from dtifit_psd.alignment.distortion import FieldSearch, Pair
from dtifit_psd.alignment.scales import THINNEST
from dtifit_psd.imaging.blur import gaussian_blur

Verdict = Literal["reversed", "same", "masked", "unlike"]

JUDGED_LEVELS = 3
# Tuned on the two real pairs, and on false ones made from the public scans. True pairs leave a
# misfit of up to 0.03 and false ones of 0.05 or more. Their fields bend by 0.017 of the radius or
# more, and those between two scans of one polarity by up to 0.006; noise alone gives 0.002.
MOST_MISFIT, LEAST_BEND, LEAST_STATED_BEND = 0.04, 0.008, 0.0025
# Chosen: how many voxels with signal one image has to the other's, and the width of a coil's bias.
MASKED_SHARE, BIAS_WIDTH = 0.55, 0.35


def _misfit(search: FieldSearch) -> float:
    """Relative, in tissue, once any smooth difference in brightness is taken out."""
    in_view = np.isfinite(sum(search.state.corrected))
    first, second = (np.where(in_view, image, 0) for image in search.state.corrected)
    widths = (BIAS_WIDTH * search.pair.radius / search.fit.spacing)[::-1]
    second *= (gaussian_blur(first, widths) + 1e-3) / (gaussian_blur(second, widths) + 1e-3)
    tissue = first + second > 1
    misfit = 2 * np.linalg.norm((first - second)[tissue]) / np.linalg.norm((first + second)[tissue])
    return float(np.nan_to_num(misfit, nan=np.inf))


def _bend(search: FieldSearch) -> float:
    """The field's deviation over the radius, less the plane that a movement could explain."""
    tissue = np.add(*search.state.corrected) > 1
    field = search.state.field[1:][tissue]
    plane = np.column_stack([np.argwhere(tissue), np.ones(len(field))])
    return float(np.std(field - plane @ np.linalg.lstsq(plane, field)[0]) / search.pair.radius)


@np.errstate(all="ignore")
def judge_pair(
    images: list[np.ndarray],
    voxel_size: np.ndarray,
    axis: int | None,
    readout_ratio: float,
    is_stated: bool,
) -> tuple[Verdict, FieldSearch | None]:
    """With the search so far, if they are a pair. Without the phase `axis`, the best one is found.

    `is_stated` means that the sidecars call them opposite, so that a faint field will do.
    """
    with_signal = [int(np.count_nonzero(image > 0)) for image in images]
    axes = [a for a in range(3) if images[0].shape[2 - a] >= THINNEST and axis in (a, None)]
    if not axes or 0 in with_signal:
        return "unlike", None
    if min(with_signal) < MASKED_SHARE * max(with_signal):
        return "masked", None
    searches = [FieldSearch(Pair(images, voxel_size, each, readout_ratio)) for each in axes]
    search = min(searches, key=lambda each: _misfit(each.refine(JUDGED_LEVELS - 1)))
    # Phase is hardly ever encoded across the slices, but a head that nodded looks as if it was.
    crosses_slices = axis is None and search.pair.axis == np.argmin(images[0].shape[::-1])
    if _misfit(search.refine(JUDGED_LEVELS)) > MOST_MISFIT / (2 if crosses_slices else 1):
        return "unlike", None
    if _bend(search) < (LEAST_STATED_BEND if is_stated else LEAST_BEND):
        return "same", None
    return "reversed", search
