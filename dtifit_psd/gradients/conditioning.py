"""Whether a gradient scheme can determine a tensor, judged by conditioning rather than rank."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.directions import outer_products, tensor_design
from dtifit_psd.gradients.shells import REFERENCE_B
from dtifit_psd.notes import Notes, Remedy

# All are chosen.
POOR_CONDITION = 10.0  # evenly spread directions give 1.58
SINGULAR_CONDITION = 150.0  # a singular scheme, rounded to two decimals, gives more than this
# A fitted value may have this many times one sample's variance before it counts as undetermined.
VARIANCE_LIMIT = 100.0
NO_REFERENCE_CONDITION = 4 * SINGULAR_CONDITION  # of the design, with its column for S0
CLOSE_SHELLS = 0.7  # the lowest b over the highest, beyond which S0 is a long extrapolation


def condition_number(matrix: np.ndarray) -> float:
    """The largest singular value over the least; infinite with fewer rows than columns."""
    if len(matrix) < matrix.shape[1]:
        return np.inf
    singular = np.linalg.svd(matrix, compute_uv=False)
    return float(singular[0] / max(singular[-1], 1e-16 * singular[0], 1e-300))


def scheme_condition(bvals: np.ndarray, bvecs: np.ndarray, reference_b: float) -> float:
    """The condition number of the weighted volumes' b ggᵀ: a weak shell counts for little."""
    weighted = bvals > reference_b
    return condition_number(bvals[weighted, None] * outer_products(bvecs[weighted]))


def shells_are_close(bvals: np.ndarray) -> bool:
    return bool(bvals.min() > CLOSE_SHELLS * bvals.max())


def check_scheme(
    bvals: np.ndarray,
    bvecs: np.ndarray,
    bvals_name: str,
    bvecs_name: str,
    notes: Notes,
    reference_b: float = REFERENCE_B,
) -> float:
    """Refuse a scheme that cannot determine a tensor, and warn of one that hardly can.

    Returns its `scheme_condition`.
    """
    weighted = bvals > reference_b
    if not weighted.any():
        raise InputError(
            f"{bvals_name}: none of the volumes used has b above {reference_b:g} s/mm2",
            Remedy("check --b-units, --bmax and --shells", "--bmax"),
            Remedy("make sure that this is the diffusion series"),
        )
    if (spread := condition_number(outer_products(bvecs[weighted]))) > SINGULAR_CONDITION:
        raise InputError(
            f"{bvecs_name}: a tensor needs six independent directions, and the {weighted.sum()} "
            f"weighted volumes used have fewer (condition number {spread:.3g}): they are too "
            "few, repeated, or on one plane or cone. Use more volumes, or check the table."
        )
    if weighted.all():
        _check_without_references(bvals, bvecs, bvals_name, notes, reference_b)
    condition = scheme_condition(bvals, bvecs, reference_b)
    if condition > POOR_CONDITION:
        which = "" if spread > POOR_CONDITION else " with strong weighting"
        found = f"the directions{which} are poorly spread (condition number {condition:.1f}"
        text = f"{found}; 1.6 is ideal), so noise is amplified and FA is unreliable"
        notes.about_table("poor-directions", bvecs_name, text)
    return condition


def _check_without_references(
    bvals: np.ndarray, bvecs: np.ndarray, name: str, notes: Notes, reference_b: float
) -> None:
    described = shells.describe(bvals, reference_b)
    design = tensor_design(bvals / bvals.max(), bvecs)
    one_shell = len(shells.group(bvals, reference_b)) == 1
    if one_shell or condition_number(design) > NO_REFERENCE_CONDITION:
        raise InputError(
            f"{name}: the volumes used ({described}) have no reference volume "
            "and no second shell to tell S0 from diffusivity. Include a b=0 volume."
        )
    if shells_are_close(bvals):
        text = (
            f"the volumes used ({described}) have no reference volume, and their shells "
            "are too close to tell S0 from diffusivity well, so MD and FA are unreliable"
        )
        notes.about_table("close-shells", name, text)
