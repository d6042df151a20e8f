"""The mean diffusivities that can be believed, in mm²/s. Imports no NumPy."""

FREE_WATER = 3e-3  # the usual figure at body temperature
# Chosen from physics, not tuned: a scan's median lies between that of cold fixed tissue and a
# little over free water's, and living tissue's within narrower limits.
TISSUE_MD = (5e-5, 4e-3)
LIVING_MD = (0.3e-3, 2.5e-3)
VOXEL_MD = (0.4 * TISSUE_MD[0], 1.5 * TISSUE_MD[1])  # with room for one voxel's noise
BRAIN_MD = (0.6e-3, 1e-3)  # chosen to span adult brains, for which limits of b are usually quoted


def equivalent_b(brain_b: float, md: float | None) -> float:
    """The b at which tissue of this `md` has decayed as far as a brain has at `brain_b`."""
    return brain_b if md is None else brain_b * min(max(md, BRAIN_MD[0]), BRAIN_MD[1]) / md
