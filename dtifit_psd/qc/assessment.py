"""The report's verdict: what about this fit, if anything, deserves a second look."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.model.status import Status
from dtifit_psd.notes import name_volumes
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.axes import AxisCheck, check_axes
from dtifit_psd.qc.tissue import tissue_voxels

SUSPECT_RESIDUAL = 0.2  # of a slice's predicted signal
SLIGHT_SLICE = 0.15  # of the fullest slice's signal; in less, the residual is noise
MANY_CONSTRAINED = 0.1
LIVING_MD = (0.3e-3, 2.5e-3)  # mm²/s


@dataclass(frozen=True)
class Assessment:
    level: str  # "good", "caution" or "problem"
    concerns: list[str]
    axes: AxisCheck
    tissue: np.ndarray  # positions among the fitted voxels
    residuals: np.ndarray  # (volumes in the image, slices), relative; NaN where there is none
    figures: Record


def _slice_residuals(scan: Scan, fitted: Fitted) -> np.ndarray:
    measured, predicted = fitted.tallies["measured"], fitted.tallies["predicted"]
    weight = measured.sum(axis=0)
    counted = (weight >= SLIGHT_SLICE * weight.max()) & (predicted > 0)
    residuals = np.full((scan.table.volumes, measured.shape[1]), np.nan)
    residuals[scan.table.used] = measured / np.where(counted, predicted, np.nan) - 1
    return residuals


def assess(scan: Scan, index: np.ndarray, fitted: Fitted, method: str) -> Assessment:
    tissue = tissue_voxels(fitted)
    axes = check_axes(scan, index, fitted, tissue)
    residuals = _slice_residuals(scan, fitted)
    suspect = np.abs(residuals) > SUSPECT_RESIDUAL
    constrained = float(Status.CONSTRAINED.is_set(fitted.maps["status"][0, tissue]).mean())
    fa, md = (float(np.median(fitted.maps[name][0, tissue])) for name in ("FA", "MD"))

    if axes.verdict == "wrong":
        scan.notes.warn(f"{scan.raw_table.bvecs_name}: {axes.finding}")
    concerns = list(scan.notes.warnings)
    if axes.verdict == "cannot tell":
        concerns.append(f"{axes.finding}. Judge by the colour FA")
    if suspect.any():
        volumes = name_volumes(np.flatnonzero(suspect.any(axis=1)))
        worst = np.unravel_index(np.nanargmax(np.abs(residuals)), residuals.shape)
        remedy = "Try --method robust, or --exclude"
        concerns.append(
            f"The signal differs from the fit by over {SUSPECT_RESIDUAL:.0%} in {suspect.sum()} "
            f"slice{'s' * bool(suspect.sum() > 1)} of {volumes}, most in slice {worst[1]} of "
            f"volume {worst[0]}. That suggests dropout or motion. "
            + ("The robust fit discounts such samples" if method == "robust" else remedy)
        )
    if constrained > MANY_CONSTRAINED:
        concerns.append(
            f"The constraint acted in {constrained:.0%} of the tissue, so noise or artefacts "
            "dominate the smallest eigenvalue, and FA is biased upwards"
        )
    if not LIVING_MD[0] <= md <= LIVING_MD[1]:
        concerns.append(
            f"The median MD, {md:.2g} mm²/s, is unlike living tissue's. Check the b-values' units"
        )
    level = "problem" if axes.verdict == "wrong" else "caution" if concerns else "good"
    figures = {
        "verdict": level,
        "concerns": concerns,
        "axes": axes.verdict,
        "tissue_voxels": len(tissue),
        "tissue_constrained": constrained,
        "tissue_FA": fa,
        "tissue_MD": md,
        "suspect_slices": int(suspect.sum()),
    }
    return Assessment(level, concerns, axes, tissue, residuals, figures)
