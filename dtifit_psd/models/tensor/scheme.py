"""Whether one tensor can follow a scheme's shells."""

import numpy as np

from dtifit_psd.fitting.diffusivities import equivalent_b
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.conditioning import POOR_CONDITION, scheme_condition, shells_are_close
from dtifit_psd.notes import Notes, Remedy

# Chosen, in s/mm² for a brain: the tensor model's usual limit, a nominal 1500, with room for
# scatter; and the lowest shell with enough contrast to be worth advising alone.
GAUSSIAN_B, LEAST_USEFUL_B = 1600.0, 450.0
FAST_DECAY = 2.5  # b·MD; chosen, as the usual protocols for kidney and muscle stay within it


def _gaussian_b(md: float | None) -> float:
    """Tissue that is faster than brain is less restricted, and follows a tensor further down."""
    return max(equivalent_b(GAUSSIAN_B, md), min(GAUSSIAN_B, FAST_DECAY / md) if md else 0)


def helpful_bmax(
    bvals: np.ndarray, bvecs: np.ndarray, reference_b: float, md: float | None = None
) -> float | None:
    """The `--bmax` nearest the Gaussian range that drops a shell and leaves a sound scheme."""
    tops = [bvals[shell].max() for shell in shells.group(bvals, reference_b)[:-1]]
    lowest, highest = equivalent_b(LEAST_USEFUL_B, md), _gaussian_b(md)
    gaussian = [b for b in reversed(tops) if lowest <= b <= highest]
    for top in gaussian + [b for b in tops if b > highest]:
        bmax = float(np.ceil(top / shells.BMAX_SLACK / 50) * 50)
        if abs(round(top, -2) - top) <= (shells.BMAX_SLACK - 1) * round(top, -2):
            bmax = round(top, -2)  # the shell's nominal b
        kept = bvals <= bmax * shells.BMAX_SLACK
        if kept.all() or shells_are_close(bvals[kept]):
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
    offer_kurtosis: bool = True,
    md: float | None = None,
) -> None:
    """One tensor cannot follow several shells. Only advice that this table allows is given.

    `md` is the tissue's, and is taken for a brain's if it is unknown.
    """
    lowest = max(reference_b, shells.HIGHEST_REFERENCE_B)
    levels = [shell.b for shell in shells.find(bvals, reference_b) if shell.b > lowest]
    if len(levels) < 2 or levels[-1] <= _gaussian_b(md):
        return
    from dtifit_psd.models.kurtosis.scheme import supports_kurtosis

    text = f"shells up to b={levels[-1]:.0f} are fitted with lower ones, which biases MD downwards"
    remedies = []
    if bmax := helpful_bmax(bvals, bvecs, reference_b, md):
        remedies.append(Remedy(f"consider --bmax {bmax:.0f}", "--bmax"))
    if offer_kurtosis and supports_kurtosis(bvals, bvecs, reference_b):
        remedies.append(Remedy("use --model dki", "--model", "dki"))
    if not remedies:
        text += "; the lower shells are too sparse to be fitted alone"
    notes.about_table("high-shells", name, text, *remedies)
