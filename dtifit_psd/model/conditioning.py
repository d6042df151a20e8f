"""Whether a gradient scheme can determine a tensor, judged by conditioning rather than rank."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.model import shells
from dtifit_psd.model.shells import REFERENCE_B
from dtifit_psd.model.tensors import outer_products
from dtifit_psd.notes import Notes

POOR_CONDITION = 10.0  # evenly spread directions give 1.58
SINGULAR_CONDITION = 150.0  # a singular scheme, rounded to two decimals, gives more than this
# A fitted value may have this many times one sample's variance before it counts as undetermined.
VARIANCE_LIMIT = 100.0
GAUSSIAN_B = 1600.0  # a nominal 1500, with room for scatter
LEAST_USEFUL_B = 450.0  # a lower shell alone has too little contrast to be worth advising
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


def _shells_are_close(bvals: np.ndarray) -> bool:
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
            f"{bvals_name}: none of the volumes used has b above {reference_b:g} s/mm2. "
            "Check --b-units, --bmax and --shells, and that this is the diffusion series."
        )
    products = outer_products(bvecs)
    if (spread := condition_number(products[weighted])) > SINGULAR_CONDITION:
        raise InputError(
            f"{bvecs_name}: a tensor needs six independent directions, and the {weighted.sum()} "
            f"weighted volumes used have fewer (condition number {spread:.3g}): they are too "
            "few, repeated, or on one plane or cone. Use more volumes, or check the table."
        )
    if weighted.all():
        _check_without_references(bvals, products, bvals_name, notes, reference_b)
    condition = scheme_condition(bvals, bvecs, reference_b)
    if condition > POOR_CONDITION:
        which = "" if spread > POOR_CONDITION else " with strong weighting"
        notes.warn(
            f"{bvecs_name}: the directions{which} are poorly spread (condition number "
            f"{condition:.1f}; 1.6 is ideal), so noise is amplified and FA is unreliable"
        )
    return condition


def _check_without_references(
    bvals: np.ndarray, products: np.ndarray, name: str, notes: Notes, reference_b: float
) -> None:
    described = shells.describe(bvals, reference_b)
    design = np.column_stack([np.ones(len(bvals)), products * (bvals / bvals.max())[:, None]])
    one_shell = len(shells.group(bvals, reference_b)) == 1
    if one_shell or condition_number(design) > 4 * SINGULAR_CONDITION:
        raise InputError(
            f"{name}: the volumes used ({described}) have no reference volume "
            "and no second shell to tell S0 from diffusivity. Include a b=0 volume."
        )
    if _shells_are_close(bvals):
        notes.warn(
            f"{name}: the volumes used ({described}) have no reference volume, and their shells "
            "are too close to tell S0 from diffusivity well, so MD and FA are unreliable"
        )


def helpful_bmax(bvals: np.ndarray, bvecs: np.ndarray, reference_b: float) -> float | None:
    """The `--bmax` nearest the Gaussian range that drops a shell and leaves a sound scheme."""
    tops = [bvals[shell].max() for shell in shells.group(bvals, reference_b)[:-1]]
    gaussian = [b for b in reversed(tops) if LEAST_USEFUL_B <= b <= GAUSSIAN_B]
    for top in gaussian + [b for b in tops if b > GAUSSIAN_B]:
        bmax = float(np.ceil(top / shells.BMAX_SLACK / 50) * 50)
        if abs(round(top, -2) - top) <= (shells.BMAX_SLACK - 1) * round(top, -2):
            bmax = round(top, -2)  # the shell's nominal b
        kept = bvals <= bmax * shells.BMAX_SLACK
        if kept.all() or _shells_are_close(bvals[kept]):
            continue
        if scheme_condition(bvals[kept], bvecs[kept], reference_b) <= POOR_CONDITION:
            return bmax
    return None


def warn_of_high_shells(
    bvals: np.ndarray,
    bvecs: np.ndarray,
    reference_b: float,
    name: str,
    notes: Notes,
    offer_kurtosis: bool = False,
) -> None:
    """One tensor cannot follow several shells. Only advice that this table allows is given."""
    levels = [bvals[shell].mean() for shell in shells.group(bvals, reference_b)]
    levels = [b for b in levels if b > max(reference_b, shells.HIGHEST_REFERENCE_B)]
    if len(levels) < 2 or levels[-1] <= GAUSSIAN_B:
        return
    remedies = []
    if bmax := helpful_bmax(bvals, bvecs, reference_b):
        remedies.append(f"--bmax {bmax:.0f}")
    if offer_kurtosis:
        remedies.append("--model dki")
    advice = "the lower shells are too sparse to be fitted alone"
    if remedies:
        advice = "consider " + ", or ".join(remedies)
    notes.warn(
        f"{name}: shells up to b={levels[-1]:.0f} are fitted with lower ones, which "
        f"biases MD downwards; {advice}"
    )
