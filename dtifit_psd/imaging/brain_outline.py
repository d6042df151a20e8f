"""From a rough region of a head to the edge of its brain.

The mean weighted image is divided by its own level in the brain nearby, which takes out a coil's
bias. Brain is then what is bright and thick: scalp, eyes and face hang on it by thin bridges, which
a ball cannot pass. The level and the brain are found in turn, so it spreads into dark parts.
"""

import numpy as np

from dtifit_psd.imaging import morphology
from dtifit_psd.imaging.blur import gaussian_blur

# All are tuned on the heads of benchmarks/masks.py. Lengths are in mm of an adult's head.
LEVEL_WIDTH = 15.0  # of the Gaussian under which the brain's level is taken
SPREAD, ROUNDS = 20.0, 4  # how far the region can spread in a round
BALL, REGROWTH = 7.0, 10.0  # the radius that bridges do not pass, and the reach from its centres
RIM, CLEFT = 4.0, 4.0  # the depth of the dim edge; half the width of a fissure that is closed
TISSUE, DIM_TISSUE = 0.5, 0.32  # of the weighted level
FLUID, DIM_FLUID = 0.8, 0.6  # of the references' level
CISTERN = 10.0  # the depth to which fluid is kept


def local_level(image: np.ndarray, brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The mean of the `brain` round each voxel; infinite where none is near."""
    both = np.array([image * brain, brain], np.float32)
    sums, weights = gaussian_blur(both, LEVEL_WIDTH / spacing[::-1])
    return np.divide(sums, weights, out=np.full_like(sums, np.inf), where=sums > 0)


def _thick_part(tissue: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    core = morphology.largest_part(morphology.deeper_than(tissue, BALL, spacing))
    if not core.any():
        return morphology.largest_part(tissue)
    # Holes are filled only near that core, or a bright scalp would make one of the skull.
    solid = morphology.fill_holes(tissue & morphology.within_distance(core, 2 * BALL, spacing))
    core = morphology.flood(core, morphology.deeper_than(solid | tissue, BALL, spacing))
    return tissue & morphology.within_distance(core, REGROWTH, spacing)


def spread(weighted: np.ndarray, brain: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """All the brain's tissue, from a region that may lack its dark parts and hold some face."""
    for _ in range(ROUNDS):
        tissue = morphology.majority(weighted > TISSUE * local_level(weighted, brain, spacing), 3)
        tissue &= morphology.within_distance(brain, SPREAD, spacing)
        if tissue.any():
            brain = _thick_part(tissue, spacing)
    return brain


def outline(
    weighted: np.ndarray, reference: np.ndarray | None, brain: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """The mask, with the fluid in and on the brain, from `spread`'s region on a finer grid."""
    level = local_level(weighted, brain, spacing)
    tissue = morphology.majority(weighted > TISSUE * level, 3)
    if tissue.any():
        brain = _thick_part(tissue, spacing)
    edge = weighted > DIM_TISSUE * level
    rim = morphology.within_distance(brain, max(RIM, 1.01 * spacing.max()), spacing)
    mask = brain | edge & rim
    if reference is not None:
        level = local_level(reference, brain, spacing)
        mask |= (reference > DIM_FLUID * level) & rim
        cisterns = (reference > FLUID * level) & morphology.within_distance(brain, CISTERN, spacing)
        mask = morphology.flood(brain, mask | cisterns)
    mask = morphology.within_distance(mask, CLEFT, spacing)
    mask = morphology.deeper_than(mask, CLEFT, spacing)
    return morphology.largest_part(morphology.fill_holes(mask))
