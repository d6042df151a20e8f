"""Whether one tensor can follow a scheme's shells."""

import numpy as np

from dtifit_psd.gradients import shells
from dtifit_psd.gradients.conditioning import POOR_CONDITION, scheme_condition, shells_are_close
from dtifit_psd.notes import Notes

GAUSSIAN_B = 1600.0  # a nominal 1500, with room for scatter
LEAST_USEFUL_B = 450.0  # a lower shell alone has too little contrast to be worth advising


def helpful_bmax(bvals: np.ndarray, bvecs: np.ndarray, reference_b: float) -> float | None:
    """The `--bmax` nearest the Gaussian range that drops a shell and leaves a sound scheme."""
    tops = [bvals[shell].max() for shell in shells.group(bvals, reference_b)[:-1]]
    gaussian = [b for b in reversed(tops) if LEAST_USEFUL_B <= b <= GAUSSIAN_B]
    for top in gaussian + [b for b in tops if b > GAUSSIAN_B]:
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
