"""The report's verdict: what about this fit, if anything, deserves a second look."""

from dataclasses import dataclass

import numpy as np

from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc import causes
from dtifit_psd.qc.axes import AxisCheck, check_axes
from dtifit_psd.qc.figures import quality_figures
from dtifit_psd.qc.measurements import Measurements


@dataclass(frozen=True)
class Assessment:
    level: str  # "good", "caution" or "problem"
    concerns: list[str]
    axes: AxisCheck
    tissue: np.ndarray  # positions among the fitted voxels
    residuals: np.ndarray  # (volumes in the image, slices), relative; NaN where there is none
    figures: Record


def _warn_of_causes(
    measured: Measurements, fitted: Fitted, axes: AxisCheck, figures: Record
) -> None:
    scan = measured.scan
    # Where the fit has found that the samples contradict the table, that explains the rest.
    explained = fitted.summary.finding is not None
    if axes.verdict != "ok":
        code = "wrong-axes" if axes.verdict == "wrong" else "untested-axes"
        scan.notes.about_table(code, scan.raw_table.bvecs_name, axes.finding)
    found = [causes.movement(measured), causes.eddy_currents(measured)]
    if not measured.has_both_polarities:
        found.append(causes.spoilt_slices(measured, explained))
    if not explained:
        found.append(causes.outlying_volumes(measured))
        found.append(causes.much_constrained(measured, figures))
        found.append(causes.unlike_living_tissue(measured, figures))
    for cause in filter(None, found):
        scan.notes.add(cause._replace(subject=str(scan.image.path)))


def assess(
    scan: Scan, index: np.ndarray, fitted: Fitted, method: str, measured: Measurements | None = None
) -> Assessment:
    """Judge the fit of the voxels numbered `index`, and give each cause to `scan.notes`.

    `fitted` needs MD and `axes.MAPS`. Without `measured`, the scan is read again to gather it.
    """
    if measured is None:
        design = build_design(scan.table, FitSettings(method), scan.confounds)
        measured = Measurements(scan, design).read_again(fitted)
    axes = check_axes(scan, index, fitted, measured.tissue)
    figures = quality_figures(fitted, measured)
    _warn_of_causes(measured, fitted, axes, figures)

    concerns = [finding.message for finding in scan.notes.findings if finding.about != "run"]
    level = "problem" if axes.verdict == "wrong" else "caution" if concerns else "good"
    residuals = np.full((scan.table.volumes, measured.slices.residuals.shape[1]), np.nan)
    residuals[scan.table.used] = measured.slices.residuals
    figures = {"verdict": level, "concerns": concerns, "axes": axes.verdict} | figures
    return Assessment(level, concerns, axes, measured.tissue, residuals, figures)
