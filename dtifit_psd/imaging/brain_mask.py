"""A quick brain mask from the scan itself, with warnings where it should not be trusted."""

import numpy as np

from dtifit_psd.imaging import morphology
from dtifit_psd.notes import Notes, Remedy, name_shape

# The sizes and limits here are chosen, and are tested on real heads in tests/test_brain_mask.py.
WORKING_VOXELS = 100_000  # the mask is found on a grid of about this size
MEDIAN_WIDTH = 5  # in voxels of that grid
BRIDGE_RADIUS = 2  # likewise
RIM_THRESHOLD = 0.9  # of the core's threshold; the brain's edge is dimmer, but so is the neck

# Shares of the tissue that may be left out. Face and neck can be a tenth of it, but they are
# neither as bright as the brain nor apart from it.
MOST_DROPPED, MOST_BRIGHT_DROPPED, MOST_APART = 0.2, 0.04, 0.2
BRAIN_LITRES = (0.25, 3.0)  # from a newborn's to more than any adult's
LEAST_SLAB_LITRES = 0.8  # of a mask that the image cuts at both ends
LEAST_EXTENT_MM, LEAST_EXTENT_VOXELS = 50, 10
CUT_SHARE = 0.4  # of the mask's largest section, on the image's edge
LEAST_CONTRAST = 1.25  # of tissue over air
REMEDIES = (
    Remedy("look at the mask (--maps mask)", "--maps"),
    Remedy("give your own with --mask FILE", "--mask", "FILE"),
)


def brain_mask(
    image: np.ndarray, voxel_size: np.ndarray | None, notes: Notes | None = None, name: str = "data"
) -> np.ndarray:
    """Mask the mean diffusion-weighted `image` (3D), in which scalp and eyes are already dark.

    `voxel_size` is in mm, or None if unknown. With `notes`, it warns about the scan `name` if the
    mask leaves out much tissue, or if the image is no whole head.
    """
    sizes = np.ones(3) if voxel_size is None else np.asarray(voxel_size, float)
    spacing = (image.size * sizes.prod() / WORKING_VOXELS) ** (1 / 3)
    step = np.maximum(np.rint(spacing / sizes), 1).astype(int)
    coarse = _compress(morphology.box_mean(image, step, step))
    if coarse.min() == coarse.max():
        mask = image > 0
        concerns = [_not_a_head("the image has no dark background")]
    else:
        threshold = _otsu_threshold(coarse)
        brain = _find_brain(coarse, threshold)
        mask = morphology.enlarge(brain, step, image.shape) > 0.5
        concerns = [
            _dropped_tissue(coarse, threshold, brain),
            _not_a_head(_flat_contrast(coarse, threshold) or _odd_shape(mask, voxel_size)),
        ]
    if notes is not None and any(concerns) and mask.any():
        text = f"--mask auto {'; it '.join(filter(None, concerns))}"
        notes.about_scan("doubtful-mask", name, text, *REMEDIES)
    return mask


def _compress(image: np.ndarray) -> np.ndarray:
    """Flatten bright tissue, so that Otsu's threshold parts head from air, not two tissues."""
    image = np.where(np.isfinite(image) & (image > 0), image, 0)
    ordered = np.sort(image, axis=None)
    cap = ordered[int(0.995 * image.size)] or ordered[-1]
    return np.sqrt(np.minimum(image, cap), dtype=float)


def _otsu_threshold(image: np.ndarray) -> float:
    """The level that parts the values into two classes with the most variance between them."""
    counts, edges = np.histogram(image, 256)
    below, sum_below = np.cumsum(counts)[:-1], np.cumsum(counts * edges[1:].astype(float))
    mean_below = sum_below[:-1] / below
    mean_above = (sum_below[-1] - sum_below[:-1]) / (image.size - below)
    between = below * (image.size - below) * np.square(mean_above - mean_below)
    return float(edges[1 + between.argmax()])


def _median_above(image: np.ndarray, threshold: float) -> np.ndarray:
    """Where the median of a box exceeds `threshold`, which is where most of its voxels do."""
    return morphology.box_mean(image > threshold, [MEDIAN_WIDTH] * 3) > 0.5


def _find_brain(image: np.ndarray, threshold: float) -> np.ndarray:
    """Cut the thin bridges to neck and eyes, keep the largest part, and grow it back."""
    bright = _median_above(image, threshold)
    core = morphology.erode(bright, BRIDGE_RADIUS)
    largest = morphology.largest_part(core if core.any() else bright)
    rim = _median_above(image, RIM_THRESHOLD * threshold)
    mask = morphology.dilate(largest, BRIDGE_RADIUS + 2, within=rim)
    mask = morphology.dilate(mask)  # the fluid round the brain is dark in this image
    for axis in range(3):  # ventricles can reach the edge of a thin slab, so fill plane by plane
        mask = morphology.fill_planes(mask, axis)
    return mask


def _dropped_tissue(image: np.ndarray, threshold: float, mask: np.ndarray) -> str:
    """What to say if much lies outside the mask that is thicker than the scalp, or else ""."""
    air = np.sort(image, axis=None)[image.size // 10]
    tissue = image[image > threshold].mean()
    visible = _median_above(image, (air + threshold) / 2) | mask
    for candidates, most in (
        (_median_above(image, threshold), MOST_DROPPED),
        (_median_above(image, (threshold + tissue) / 2), MOST_BRIGHT_DROPPED),
        (visible & ~morphology.flood(mask, visible), MOST_APART),
    ):
        outside = candidates & ~mask
        core = morphology.erode(outside, BRIDGE_RADIUS)
        dropped = int(morphology.dilate(core, BRIDGE_RADIUS + 1, within=outside).sum())
        if (share := dropped / max(dropped + int(mask.sum()), 1)) > most:
            return f"keeps only the largest part, and leaves out about {share:.0%} of the tissue"
    return ""


def _not_a_head(reason: str) -> str:
    return f"expects a whole human head, but {reason}" if reason else ""


def _flat_contrast(image: np.ndarray, threshold: float) -> str:
    above = image > threshold
    contrast_is_low = image[above].mean() ** 2 < LEAST_CONTRAST * image[~above].mean() ** 2
    return "the image has no dark background" if contrast_is_low else ""


def _odd_shape(mask: np.ndarray, voxel_size: np.ndarray | None) -> str:
    """Why the mask cannot be a whole brain, or "" if it can."""
    sections = [np.moveaxis(mask, axis, 0).sum(axis=(1, 2)) for axis in range(3)]
    extents = np.array([np.count_nonzero(areas) for areas in sections])
    cut_axes = sum(min(areas[0], areas[-1]) > CUT_SHARE * areas.max() for areas in sections)
    if extents.min() < LEAST_EXTENT_VOXELS:
        return f"the mask spans only {name_shape(extents)} voxels"
    if cut_axes > 1:
        return "the tissue reaches the image's edge on four sides"
    if voxel_size is None:
        return ""
    litres = np.count_nonzero(mask) * np.prod(voxel_size) / 1e6
    if not BRAIN_LITRES[0] <= litres <= BRAIN_LITRES[1]:
        return f"the mask holds {litres:.2g} litres, and an adult's brain about 1.4"
    if (thickness := (extents * voxel_size).min()) < LEAST_EXTENT_MM:
        return f"the mask is only {thickness:.0f} mm thick"
    if cut_axes and litres < LEAST_SLAB_LITRES:
        return f"the mask holds {litres:.2g} litres, and is cut off at both ends"
    return ""
