"""Put what is wrong with a fit into words, with only the advice that would help this scan."""

from dataclasses import replace

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.model.gradients import interpret
from dtifit_psd.notes import Notes, name_volumes
from dtifit_psd.pipeline.record import Record
from dtifit_psd.qc.evidence import Evidence
from dtifit_psd.qc.slices import SUSPECT_RESIDUAL

MOST_EXCLUDED = 0.15  # of the volumes; losing more costs more than it gains
MOST_WORSENING = 1.5  # of the condition number
FEWEST_FOR_ROBUST = 12  # weighted volumes; with fewer, an outlier hides in the fit
MOST_RUNS = 6
MANY_CONSTRAINED = 0.1
LIVING_MD = (0.3e-3, 2.5e-3)  # mm²/s
HIGH_B = 1500.0  # s/mm²; beyond this a tensor's MD is low in any tissue


def _exclusion(evidence: Evidence, rows: np.ndarray) -> str | None:
    """The option that leaves out `rows` too, if the rest of the table can stand without them."""
    scan, table = evidence.scan, evidence.scan.table
    loses_references = table.reference.any() and not np.delete(table.reference, rows).any()
    if loses_references or len(rows) > max(MOST_EXCLUDED * len(table.used), 1):
        return None
    volumes = sorted({*scan.inputs.table.exclude, *table.used[rows].tolist()})
    options = replace(scan.inputs.table, exclude=tuple(volumes))
    model = evidence.design.settings.model
    try:
        rest = interpret(scan.raw_table, table.volumes, options, Notes(), model=model)
    except InputError:
        return None
    if rest.condition > MOST_WORSENING * table.condition:
        return None
    return f"--exclude {','.join(map(str, volumes))}"


def _name_runs(volumes: np.ndarray) -> str:
    """A movement usually lasts, so "volumes 10 to 20" says it best."""
    runs = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    if len(runs) > MOST_RUNS or len(volumes) < 2 * len(runs):
        return name_volumes(volumes)
    names = (f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"volumes {', '.join(names)}"


def movement(evidence: Evidence) -> str | None:
    """Like each cause below: the text of a warning, or None if the scan is free of it."""
    motion, table = evidence.motion, evidence.scan.table
    if motion is None or not motion.moved.size:
        return None
    sizes = [(motion.largest_shift, "mm"), (motion.largest_rotation, "degrees")]
    known = " and ".join(f"{size:.1f} {unit}" for size, unit in sizes if size is not None)
    amount = f" by up to {known}" if known else ""
    exclusion = _exclusion(evidence, motion.moved)
    return (
        f"The subject moved{amount}, with {_name_runs(table.used[motion.moved])} out "
        "of line. That blurs the maps and raises FA. Motion is not corrected here: "
        + (f"pass {exclusion}, or " if exclusion else "")
        + "first run FSL's eddy, QSIPrep, TORTOISE or, for a cord, sct_dmri_moco"
    )


def stray_volumes(evidence: Evidence) -> str | None:
    motion, table = evidence.motion, evidence.scan.table
    if motion is None or not motion.strays.size:
        return None
    exclusion = _exclusion(evidence, motion.strays)
    return (
        f"No shift or rotation brings {name_volumes(table.used[motion.strays])} into line with the "
        "rest, which suggests a very large movement or a spoilt image. "
        + (f"Try {exclusion}" if exclusion else "Look at the scan in a viewer")
    )


def _slice_remedy(evidence: Evidence, rows: np.ndarray) -> str:
    table, robust = evidence.scan.table, evidence.design.settings.method == "robust"
    robust_helps = np.count_nonzero(~table.reference) >= FEWEST_FOR_ROBUST
    # Of two references that disagree, no fit can know which to believe.
    robust_helps &= np.count_nonzero(table.reference) > 2 or not table.reference[rows].any()
    if robust and robust_helps:
        return "The robust fit discounts such samples"
    options = ["--method robust" if robust_helps else None, _exclusion(evidence, rows)]
    if any(options):
        return "Try " + ", or ".join(filter(None, options))
    return "Too few volumes are left to do without them, so distrust the maps in those slices"


def spoilt_slices(evidence: Evidence, volumes_explained: bool) -> str | None:
    """With `volumes_explained`, another warning has dealt with whole volumes that stand out."""
    check, used = evidence.slices, evidence.scan.table.used
    suspect = check.suspect.copy()
    if evidence.motion:
        suspect[evidence.motion.strays] = False
    if volumes_explained:
        suspect[suspect.sum(axis=1) > 0.5 * np.isfinite(check.residuals).sum(axis=1)] = False
    if not suspect.any():
        return None
    rows, count = np.flatnonzero(suspect.any(axis=1)), int(suspect.sum())
    worst = replace(check, suspect=suspect).worst()
    assert worst is not None
    dark = (check.residuals[suspect] < 0).all()
    return (
        f"The signal differs from the fit by over {SUSPECT_RESIDUAL:.0%} in {count} "
        f"{'slice' if count == 1 else 'slices'} of {name_volumes(used[rows])}, most in slice "
        f"{worst[1]} of volume {used[worst[0]]} ({check.residuals[worst]:+.0%}). That suggests "
        f"{'dropout' if dark else 'spikes or other artefacts'}. {_slice_remedy(evidence, rows)}"
    )


def much_constrained(evidence: Evidence, figures: Record) -> str | None:
    """Kurtosis has constraints of its own, which act in much of any sound scan."""
    share = figures["tissue_constrained"]
    if share <= MANY_CONSTRAINED or evidence.design.settings.model != "dti":
        return None
    return (
        f"The constraint acted in {share:.0%} of the tissue, so noise or artefacts dominate the "
        "smallest eigenvalue, and FA is biased upwards"
    )


def unlike_living_tissue(evidence: Evidence, figures: Record) -> str | None:
    md, largest_b = figures["tissue_MD"], evidence.scan.table.bvals.max()
    lowered_by_b = largest_b > HIGH_B and LIVING_MD[0] * HIGH_B / largest_b <= md < LIVING_MD[0]
    if LIVING_MD[0] <= md <= LIVING_MD[1] or lowered_by_b:
        return None
    return (
        f"The median MD, {md:.2g} mm²/s, is unlike living tissue's. Unless this is a phantom or "
        "fixed tissue, check the b-values"
    )
