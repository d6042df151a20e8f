"""A quick brain mask from the scan itself, with warnings where it should not be trusted."""

import numpy as np

from dtifit_psd.imaging import brain_outline, morphology
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.notes import Notes, Remedy, name_shape

# The sizes and limits here are chosen, and are tested on real heads in tests/test_brain_mask.py.
WORKING_VOXELS = 100_000  # the brain is found on a grid of about this size
MEDIAN_WIDTH = 5  # in voxels of that grid
BRIDGE_RADIUS = 2  # likewise
OUTLINE_VOXELS = 600_000  # and its edge on one of about this size, in a box round it
ADULT_SECTION = 18_000.0  # mm²: the largest section of a brain
STEEP = 2.0  # the ratio of the brightness on one side of the brain to that on the other
MARGIN = 16.0  # of that box, in mm of an adult's head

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
    image: np.ndarray,
    voxel_size: np.ndarray | None,
    notes: Notes | None = None,
    name: str = "data",
    reference: np.ndarray | None = None,
) -> np.ndarray:
    """Mask the mean diffusion-weighted `image` (3D), in which scalp and eyes are already dark.

    The mean `reference` image adds the fluid on the brain. `voxel_size` is in mm, or None if
    unknown. With `notes`, it warns about the scan `name` if the mask leaves out much tissue, or if
    the image is no whole head.
    """
    sizes = np.ones(3) if voxel_size is None else np.asarray(voxel_size, float)
    step = _steps(image.shape, sizes, WORKING_VOXELS)
    coarse = np.ascontiguousarray(_compress(morphology.box_mean(_positive(image), step, step)))
    if coarse.min() == coarse.max():
        mask = image > 0
        concerns = [_not_a_head("the image has no dark background")]
    else:
        brain, spacing = _coarse_brain(coarse, sizes * step)
        if (evened := _without_slope(coarse, brain)) is not None:
            brain, spacing = _coarse_brain(coarse := evened, sizes * step)
        threshold = _otsu_threshold(coarse)
        mask = morphology.enlarge(brain, step, image.shape) > 0.5
        if mask.any():
            mask = _to_the_edge(image, reference, mask, spacing / step)
        kept = morphology.dilate(morphology.box_mean(mask, step, step) > 0.5)
        concerns = [
            _dropped_tissue(coarse, threshold, kept),
            _not_a_head(_flat_contrast(coarse, threshold) or _odd_shape(mask, voxel_size)),
        ]
    if notes is not None and any(concerns) and mask.any():
        text = f"--mask auto {'; it '.join(filter(None, concerns))}"
        notes.about_scan("doubtful-mask", name, text, *REMEDIES)
    return mask


def _steps(shape: tuple[int, ...], sizes: np.ndarray, voxels: int) -> np.ndarray:
    """Voxels to a cell along each axis, for about so many cells, which are near cubes."""
    spacing = (np.prod(shape) * sizes.prod() / voxels) ** (1 / 3)
    return np.maximum(np.rint(spacing / sizes), 1).astype(int)


def _coarse_brain(coarse: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The brain's tissue in a compressed image, and the size of its voxels `as_in_an_adult`."""
    if not (region := _rough_region(coarse, _otsu_threshold(coarse))).any():
        return region, sizes
    spacing = as_in_an_adult(region, sizes)
    return brain_outline.spread(np.square(coarse, dtype=np.float32), region, spacing), spacing


def _without_slope(coarse: np.ndarray, brain: np.ndarray) -> np.ndarray | None:
    """The image with its bright side dimmed, if the `brain` shows a steep slope.

    On that side, the face is as bright as the brain elsewhere, and is taken for it at first.
    """
    if not (brain := brain & (coarse > 0)).any():
        return None
    places = np.array(np.nonzero(brain))
    centre, logs = places.mean(axis=1), np.log(coarse[brain])
    columns, upper = np.c_[places.T - centre, np.ones(len(logs))], np.ones(len(logs), bool)
    for _ in range(3):  # towards the upper envelope, which is brain even where there is face
        plane = np.linalg.lstsq(columns[upper], logs[upper])[0]
        upper = logs - columns @ plane >= median((logs - columns @ plane)[upper])
    slopes = plane[:3]
    ramp = np.tensordot(np.moveaxis(np.indices(coarse.shape), 0, -1) - centre, slopes, 1)
    if 2 * np.ptp(ramp[brain]) < np.log(STEEP):  # the image is compressed by a square root
        return None
    return coarse * np.exp(-ramp.clip(0, ramp[brain].max()))


def as_in_an_adult(region: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The voxels' size if this head were an adult's. A slab still has its largest section."""
    areas = [_sections(region, axis).max() * sizes.prod() / sizes[axis] for axis in range(3)]
    return sizes * np.sqrt(ADULT_SECTION / max(areas))


def _sections(mask: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(mask, axis, 0).sum(axis=(1, 2))


def _to_the_edge(
    image: np.ndarray, reference: np.ndarray | None, brain: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """The outline, found in a box round the `brain`, on voxels fine enough to show the skull."""
    box = morphology.bounding_box(brain, np.ceil(MARGIN / spacing).astype(int))
    step = _steps(brain[box].shape, spacing, OUTLINE_VOXELS)

    def shrunk(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(morphology.box_mean(_positive(values[box]), step, step))

    fluid = None if reference is None else _capped(shrunk(reference))
    found = brain_outline.outline(
        _capped(shrunk(image)), fluid, shrunk(brain) > 0.5, spacing * step
    )
    mask = np.zeros_like(brain)
    mask[box] = morphology.enlarge(found, step, brain[box].shape) > 0.5
    return mask


def _positive(image: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(image) & (image > 0), image, 0)


def _capped(image: np.ndarray) -> np.ndarray:
    """From 0 to 1, so that no wild sample sets the level round it."""
    ordered = np.sort(_positive(image), axis=None)
    cap = ordered[int(0.995 * image.size)] or ordered[-1] or 1
    return np.minimum(image, cap) / cap


def _compress(image: np.ndarray) -> np.ndarray:
    """Flatten bright tissue, so that Otsu's threshold parts head from air, not two tissues."""
    return np.sqrt(_capped(image), dtype=float)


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
    return morphology.majority(image > threshold, MEDIAN_WIDTH)


def _rough_region(image: np.ndarray, threshold: float) -> np.ndarray:
    """Cut the thin bridges to neck and eyes, keep the largest part, and grow it back."""
    bright = _median_above(image, threshold)
    core = morphology.erode(bright, BRIDGE_RADIUS)
    largest = morphology.largest_part(core if core.any() else bright)
    return morphology.dilate(largest, BRIDGE_RADIUS + 1, within=bright)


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
    sections = [_sections(mask, axis) for axis in range(3)]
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
