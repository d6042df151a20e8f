"""Whether a mask that was given holds all of the brain."""

import numpy as np

from dtifit_psd.imaging import morphology
from dtifit_psd.imaging.brain_mask import as_in_an_adult, brain_mask
from dtifit_psd.imaging.brain_outline import TISSUE, local_level
from dtifit_psd.notes import Notes, Remedy

# Chosen, and tried on the masks of bet, dwi2mask and median_otsu. Lengths are in mm of an adult.
RIM = 6.0  # masks differ by this much in how much cortex and fluid they keep
MOST_MISSING = 0.02  # of the brain within that rim


def missing_share(given: np.ndarray, image: np.ndarray, voxel_size: np.ndarray) -> float | None:
    """Of the brain's inside; None unless the mean weighted `image` shows a whole head."""
    doubts = Notes()
    brain = brain_mask(image, voxel_size, doubts)
    if doubts.findings or not brain.any():
        return None
    box = morphology.bounding_box(brain, (1, 1, 1))
    given, image, brain = (np.ascontiguousarray(values[box]) for values in (given, image, brain))
    spacing, image = as_in_an_adult(brain, voxel_size), image / image[brain].max()
    # A mask may well leave out the ventricles, which are dark.
    inside = image > TISSUE * local_level(image, brain, spacing)
    inside &= morphology.deeper_than(brain, RIM, spacing)
    missing = inside & ~morphology.dilate(given)
    return int(missing.sum()) / max(int(inside.sum()), 1)


def warn_of_missing_brain(share: float | None, notes: Notes, name: str) -> None:
    """Given the `missing_share` of the mask `name`."""
    if share and share > MOST_MISSING:
        notes.about_scan(
            "mask-lacks-brain",
            name,
            f"the mask lacks about {share:.0%} of the brain, where the maps are zero",
            Remedy("unless that is meant, mend the mask"),
            Remedy("use --mask auto", "--mask", "auto"),
        )
