"""Screen a scan's samples before resampling, which would spread the bad ones and hide them."""

from collections import Counter

import numpy as np

from dtifit_psd.fitting.samples import Stored
from dtifit_psd.fitting.screening import Screen
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.imaging.volumes import Volumes
from dtifit_psd.io.image import Image
from dtifit_psd.notes import Notes
from dtifit_psd.plausibility.review import warn_of_empty_volumes, warn_of_stored_values
from dtifit_psd.plausibility.summary import at_integer_limit

AT_ONCE = 20_000  # voxels; chosen, to bound the memory


@np.errstate(all="ignore")
def mend_volumes(volumes: Volumes, image: Image, notes: Notes) -> None:
    """In place: fill becomes NaN, and wrapped integers are restored."""
    signal, table = volumes.signal.reshape(len(volumes.signal), -1), volumes.table
    lowest, peak = np.fmin.reduce(signal), np.nan_to_num(np.fmax.reduce(signal), posinf=0)
    some = peak[:: 1 + len(peak) // AT_ONCE]
    is_bright = peak >= some[is_tissue(some)].min(initial=np.inf) / 2
    suspects = (is_bright & (lowest <= 0)) | (lowest < 0)
    is_whole = image.dtype.kind in "iu" and (image.slope, image.intercept) == (1, 0)
    if is_whole:
        suspects |= peak > np.iinfo(image.dtype).max / 2
    screen, counts, index = Screen(table), Counter[str](), np.flatnonzero(suspects)
    filled = np.zeros(len(signal))
    for part in np.array_split(index, 1 + len(index) // AT_ONCE) if index.size else ():
        stored = Stored(signal[:, part].copy("C"), 1.0, 0.0)
        if is_whole and np.isfinite(stored.values).all():
            stored = stored._replace(values=stored.values.astype(image.dtype))
        screened = screen(stored, None)
        signal[:, part] = screened.stored.values
        filled += screened.filled
        counts.update(at_integer_limit(stored, table.reference), wrapped=screened.wrapped)
    name, voxels = str(image.path), int(is_bright.sum())
    warn_of_stored_values(counts, voxels, True, name, notes)
    warn_of_empty_volumes(filled / max(voxels, 1), table, name, notes)
