"""The image of `--reversed`: check it against the scan, and take a reference volume from it."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.settings import PHASE_AXES
from dtifit_psd.gradients.shells import HIGHEST_REFERENCE_B
from dtifit_psd.imaging.blur import bridged
from dtifit_psd.imaging.subsampling import quantiles
from dtifit_psd.io.companions import stream_lined_up
from dtifit_psd.io.image import Image
from dtifit_psd.io.phase_encoding import read_phase_encoding
from dtifit_psd.io.tables.choice import choose_table
from dtifit_psd.notes import Notes

# Chosen: a reference is at least this bright, beside the brightest; so many are compared.
AS_BRIGHT, MOST_COMPARED = 0.85, 5
REMEDY = "Give references with the scan's own settings but the opposite phase encoding"


def check_reversed(image: Image, scan: Image, notes: Notes) -> None:
    """Raise InputError where the headers or the sidecars show that it is no reversed run."""
    lacks_places = not (scan.grid.oriented and image.grid.oriented)
    is_alike = lacks_places and scan.grid.shape == image.grid.shape
    own, other = (read_phase_encoding(each, notes, scan.grid) for each in (scan, image))
    if not is_alike and scan.grid.voxel_map(image.grid) is None:
        fault = f"it is on another grid ({image.grid}) than {scan.path} ({scan.grid})"
    elif own.relation(other) == "same":
        fault = f"by their sidecars, it has the same phase encoding as {scan.path}"
    elif own.relation(other) == "crossed":
        axes = [PHASE_AXES[each.axis or 0] for each in (other, own)]
        fault = f"its phase axis is {axes[0]}, and that of {scan.path} is {axes[1]}"
    elif not _least_weighted(image).size:
        fault = "by its table, it has only weighted volumes"
    else:
        return
    raise InputError(f"{image.path}: {fault}. {REMEDY}.")


def _least_weighted(image: Image) -> np.ndarray:
    """The volumes that its table calls references; all of them if it has no table that fits."""
    try:
        bvals = choose_table(image, None, None, None, Notes()).raw.columns()[0]
    except InputError:
        bvals = np.zeros(0)
    if len(bvals) != image.volumes:
        return np.arange(image.volumes)
    return np.flatnonzero(bvals <= HIGHEST_REFERENCE_B)


@np.errstate(all="ignore")
def read_reference(image: Image, scan: Image) -> np.ndarray:
    """(z, y, x) on the scan's grid: the most typical of the brightest, so not one with dropout."""
    kept: list[tuple[float, np.ndarray]] = []

    def keep_if_bright(row: int, volume: np.ndarray) -> None:
        volume = bridged(volume.astype(np.float32).reshape(scan.grid.shape[::-1]))
        kept.append((np.minimum(volume, quantiles(volume.ravel()[::7], 0.99)).mean(), volume))
        least = min(AS_BRIGHT * (most := max(level for level, _ in kept)), most)
        kept[:] = [each for each in kept if each[0] >= least][:MOST_COMPARED]

    stream_lined_up(image, scan, _least_weighted(image), keep_if_bright)
    volumes = [volume for _, volume in kept]
    return min(volumes, key=lambda own: sum(np.abs(own - other).sum() for other in volumes))
