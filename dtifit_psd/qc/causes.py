"""Put what is wrong with a fit into words, with only the advice that would help this scan."""

from dataclasses import replace

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.diffusivities import LIVING_MD
from dtifit_psd.gradients.table import interpret
from dtifit_psd.notes import Finding, Notes, Remedy, exclusion, name_volumes
from dtifit_psd.pipeline.record import Record
from dtifit_psd.qc.measurements import Measurements
from dtifit_psd.qc.slices import SUSPECT_RESIDUAL

# All are chosen.
MOST_EXCLUDED = 0.15  # of the volumes; losing more costs more than it gains
MOST_WORSENING = 1.5  # of the condition number
FEWEST_FOR_ROBUST = 12  # weighted volumes; with fewer, an outlier hides in the fit
MOST_RUNS = 6
MANY_CONSTRAINED = 0.1
HIGH_B = 1500.0  # s/mm²; beyond this a tensor's MD is low in any tissue


def _exclusion(measured: Measurements, rows: np.ndarray, verb: str) -> list[Remedy]:
    """The option that leaves out `rows` too, if the rest of the table can stand without them."""
    scan, table = measured.scan, measured.scan.table
    loses_references = table.reference.any() and not np.delete(table.reference, rows).any()
    if loses_references or len(rows) > max(MOST_EXCLUDED * len(table.used), 1):
        return []
    volumes = sorted({*scan.inputs.table.exclude, *table.used[rows].tolist()})
    kept = np.delete(table.used, rows)
    options = replace(scan.inputs.table, exclude=tuple(np.setdiff1d(range(table.volumes), kept)))
    try:
        rest = interpret(scan.raw_table, table.volumes, options, Notes())
        measured.design.model.check_scheme(rest, Notes())
    except InputError:
        return []
    return [] if rest.condition > MOST_WORSENING * table.condition else [exclusion(volumes, verb)]


def _name_runs(volumes: np.ndarray) -> str:
    """A movement usually lasts, so "volumes 10 to 20" says it best."""
    runs = np.split(volumes, np.flatnonzero(np.diff(volumes) > 1) + 1)
    if len(runs) > MOST_RUNS or len(volumes) < 2 * len(runs):
        return name_volumes(volumes)
    names = (f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"volumes {', '.join(names)}"


def movement(measured: Measurements) -> Finding | None:
    """Like each cause below: a finding, or None if the scan is free of it."""
    motion, table = measured.motion, measured.scan.table
    if motion is None or not motion.moved.size or measured.is_corrected:
        return None
    sizes = [(motion.largest_shift, "mm"), (motion.largest_rotation, "degrees")]
    known = " and ".join(f"{size:.1f} {unit}" for size, unit in sizes if size is not None)
    amount = f" by up to {known}" if known else ""
    return Finding.of_scan(
        "motion",
        f"The subject moved{amount}, with {_name_runs(table.used[motion.moved])} out "
        "of line. That blurs the maps and raises FA",
        *_alignment(measured),
        *_exclusion(measured, motion.moved, "pass"),
    )


def _alignment(measured: Measurements) -> list[Remedy]:
    if measured.motion and measured.motion.in_plane_only:
        return [Remedy("it is too thin for --align, so register it slice by slice first")]
    return [] if measured.scan.alignment else [Remedy("pass --align", "--align", True)]


def eddy_currents(measured: Measurements) -> Finding | None:
    motion = measured.motion
    if motion is None or not motion.eddy_currents_matter or measured.is_corrected:
        return None
    return Finding.of_scan(
        "eddy-currents",
        f"Eddy currents put volumes up to {motion.eddy_spread:.1f} mm apart. That blurs the maps, "
        "and gives FA a bright rim",
        *_alignment(measured),
    )


def outlying_volumes(measured: Measurements) -> Finding | None:
    motion, table = measured.motion, measured.scan.table
    if motion is None or not motion.strays.size:
        return None
    return Finding.of_scan(
        "outlying-volumes",
        f"No shift or rotation brings {name_volumes(table.used[motion.strays])} into line with the "
        "rest, which suggests a very large movement or a spoilt image",
        *(_exclusion(measured, motion.strays, "try") or [Remedy("look at the scan in a viewer")]),
    )


def _slice_remedies(measured: Measurements, rows: np.ndarray) -> list[Remedy]:
    table, robust = measured.scan.table, measured.design.settings.method == "robust"
    robust_helps = np.count_nonzero(~table.reference) >= FEWEST_FOR_ROBUST
    # Of two references that disagree, no fit can know which to believe.
    robust_helps &= np.count_nonzero(table.reference) > 2 or not table.reference[rows].any()
    if robust and robust_helps:
        return [Remedy("the robust fit discounts such samples")]
    if robust_helps:
        by_method = Remedy("try --method robust", "--method", "robust")
        return [by_method, *_exclusion(measured, rows, "pass")]
    distrust = "too few volumes are left to do without them, so distrust the maps in those slices"
    return _exclusion(measured, rows, "try") or [Remedy(distrust)]


def spoilt_slices(measured: Measurements, volumes_explained: bool) -> Finding | None:
    """With `volumes_explained`, another warning has dealt with whole volumes that stand out."""
    check, used = measured.slices, measured.scan.table.used
    suspect = check.suspect.copy()
    if measured.motion:
        suspect[measured.motion.strays] = False
    if volumes_explained:
        suspect[suspect.sum(axis=1) > 0.5 * np.isfinite(check.residuals).sum(axis=1)] = False
    if not suspect.any():
        return None
    rows, count = np.flatnonzero(suspect.any(axis=1)), int(suspect.sum())
    worst = replace(check, suspect=suspect).worst()
    assert worst is not None
    dark = (check.residuals[suspect] < 0).all()
    part = "part of " if check.in_part is not None and check.in_part[worst] else ""
    return Finding.of_scan(
        "spoilt-slices",
        f"The signal differs from the fit by over {SUSPECT_RESIDUAL:.0%} in {count} "
        f"{'slice' if count == 1 else 'slices'} of {name_volumes(used[rows])}, most in {part}"
        f"slice {worst[1]} of volume {used[worst[0]]} ({check.residuals[worst]:+.0%}). That "
        f"suggests {'dropout' if dark else 'spikes or other artefacts'}",
        *_slice_remedies(measured, rows),
    )


def much_constrained(measured: Measurements, figures: Record) -> Finding | None:
    share = figures["tissue_constrained"]
    if share <= MANY_CONSTRAINED or not measured.design.model.spec.constraint_is_rare:
        return None
    return Finding.of_scan(
        "much-constrained",
        f"The constraint acted in {share:.0%} of the tissue, so noise or artefacts dominate the "
        "smallest eigenvalue, and FA is biased upwards",
    )


def unlike_living_tissue(measured: Measurements, figures: Record) -> Finding | None:
    md, largest_b = figures["tissue_MD"], measured.scan.table.bvals.max()
    lowered_by_b = largest_b > HIGH_B and LIVING_MD[0] * HIGH_B / largest_b <= md < LIVING_MD[0]
    if LIVING_MD[0] <= md <= LIVING_MD[1] or lowered_by_b:
        return None
    return Finding.of_scan(
        "unlike-living-tissue",
        f"The median MD, {md:.2g} mm²/s, is unlike living tissue's. Unless this is a phantom or "
        "fixed tissue, check the b-values",
    )
