"""Whether a gradient scheme can determine the kurtosis tensor."""

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting import quartics
from dtifit_psd.fitting.diffusivities import equivalent_b
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.conditioning import condition_number
from dtifit_psd.gradients.directions import tensor_design
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.notes import Notes, Remedy

# All chosen, from the figures beside them.
SAME_DIRECTION = np.cos(np.radians(2))  # motion correction turns repeats by about this much
SINGULAR_SPREAD = 50.0  # even directions give 2.8; fourteen, repeated with errors, about 100
POOR_CONDITION = 100.0  # of the whole design; b = 0, 1000 and 2000 give about 40
SINGULAR_CONDITION = 600.0
HIGHEST_B = 3000.0  # s/mm²; in living brain the signal is no longer quadratic in b beyond this
LOWEST_TOP_B = 1200.0  # s/mm²; up to here it hardly bends


def _design_condition(bvals: np.ndarray, bvecs: np.ndarray) -> float:
    b = bvals / bvals.max()
    quartic = b[:, None] ** 2 * quartics.orthonormal_monomials_at(bvecs)
    return condition_number(np.hstack([tensor_design(b, bvecs), quartic]))


def _count_directions(bvecs: np.ndarray) -> int:
    return sum(not (np.abs(bvecs[:n] @ g) > SAME_DIRECTION).any() for n, g in enumerate(bvecs))


def _why_undetermined(
    bvals: np.ndarray, bvecs: np.ndarray, reference_b: float, bvals_name: str, bvecs_name: str
) -> str | None:
    described, directions = shells.describe(bvals, reference_b), bvecs[bvals > reference_b]
    if len(shells.group(bvals, reference_b)) < 3:
        return (
            f"{bvals_name}: --model dki needs two shells and a reference volume, or three shells, "
            f"and the volumes used are {described}. Use more shells, or drop --model dki."
        )
    if (count := _count_directions(directions)) < quartics.TERMS:
        return (
            f"{bvecs_name}: --model dki needs 15 different directions, and the volumes used have "
            f"{count}. Use more volumes, or drop --model dki."
        )
    if (
        spread := condition_number(quartics.orthonormal_monomials_at(directions))
    ) > SINGULAR_SPREAD:
        return (
            f"{bvecs_name}: the directions are too unevenly spread for --model dki (condition "
            f"number {spread:.3g}; 2.8 is ideal). Use more volumes, or drop --model dki."
        )
    if (condition := _design_condition(bvals, bvecs)) > SINGULAR_CONDITION:
        return (
            f"{bvals_name}: the volumes used ({described}) cannot tell kurtosis from diffusivity "
            f"(condition number {condition:.3g}). That takes 22 volumes, and two well separated "
            "shells of at least six directions each. Use more volumes, or drop --model dki."
        )
    return None


def supports_kurtosis(bvals: np.ndarray, bvecs: np.ndarray, reference_b: float) -> bool:
    """Whether `check_kurtosis_scheme` accepts the scheme."""
    return _why_undetermined(bvals, bvecs, reference_b, "bvals", "bvecs") is None


def check_kurtosis_scheme(
    bvals: np.ndarray,
    bvecs: np.ndarray,
    reference_b: float,
    bvals_name: str,
    bvecs_name: str,
    notes: Notes,
) -> None:
    """Raise InputError if b (N,) and unit directions (N, 3) cannot determine the kurtosis model,
    and warn if they serve it badly. The scheme must be one that determines a tensor."""
    if refusal := _why_undetermined(bvals, bvecs, reference_b, bvals_name, bvecs_name):
        raise InputError(refusal)
    if (condition := _design_condition(bvals, bvecs)) > POOR_CONDITION:
        text = (
            f"the volumes used ({shells.describe(bvals, reference_b)}) hardly tell kurtosis from "
            f"diffusivity (condition number {condition:.0f}; 40 is usual), so noise is amplified "
            "in every map"
        )
        notes.about_table("poor-scheme", bvals_name, text)


def warn_of_decay(table: GradientTable, md: float | None, notes: Notes) -> None:
    """Warn if tissue of this `md` decays too little or too far. None stands for a brain's."""
    highest, limit = table.shells[-1].b, round(equivalent_b(HIGHEST_B, md), -2)
    tissue = f"tissue with an MD of {md:.2g} mm2/s" if md else "living brain"
    if highest < equivalent_b(LOWEST_TOP_B, md):
        text = (
            f"the highest shell, b={highest:.0f}, is too low to show much kurtosis in {tissue}. "
            "The signal decays too little, so the kurtosis maps are noisy and biased; that takes "
            f"b={round(2 / 3 * limit, -2):.0f} to {limit:.0f}"
        )
        notes.about_table("low-shells", table.name, text)
    if highest > limit * shells.BMAX_SLACK:
        kept = table.bvals <= limit * shells.BMAX_SLACK
        text = (
            f"the kurtosis model holds up to about b={limit:.0f} in {tissue}, and shells "
            f"up to b={highest:.0f} bias its maps"
        )
        remedies = [Remedy(f"consider --bmax {limit:.0f}", "--bmax")]
        lower = table.bvals[kept], table.bvecs[kept], table.reference_b
        if not (kept.any() and supports_kurtosis(*lower)):
            text, remedies = f"{text}; the lower shells cannot be fitted alone", []
        notes.about_table("high-shells", table.name, text, *remedies)
