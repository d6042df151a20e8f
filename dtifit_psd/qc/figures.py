"""The quality figures of a fit, as its record and a study's table hold them."""

import numpy as np

from dtifit_psd.fitting.status import Status
from dtifit_psd.imaging.subsampling import median
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.reporter import Reporter
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.measurements import Measurements


def _rounded(value: float | None) -> float | None:
    return None if value is None or not np.isfinite(value) else round(value, 2)


def quality_figures(fitted: Fitted, measured: Measurements) -> Record:
    """docs/quality.md defines each. A figure that could not be measured is None."""
    tissue, motion = measured.tissue, measured.motion
    constrained = Status.CONSTRAINED.is_set(fitted.maps["status"][0, tissue])
    measures = [spec.name for spec in measured.design.model.spec.maps if spec.summarised]
    return {
        "tissue_voxels": len(tissue),
        "tissue_constrained": float(constrained.mean()),
        **{f"tissue_{name}": median(fitted.maps[name][0, tissue]) for name in measures},
        "suspect_slices": int(measured.slices.suspect.sum()),
        "SNR": _rounded(measured.snr),
        "motion_mm": _rounded(motion.largest_shift) if motion else None,
        "motion_degrees": _rounded(motion.largest_rotation) if motion else None,
        "eddy_mm": _rounded(motion.eddy_spread) if motion else None,
        "moved_volumes": len(motion.moved) if motion else None,
    }


def _without_page(
    scan: Scan, index: np.ndarray, fitted: Fitted, record: Record, measured: Measurements
) -> tuple[str, Record]:
    return "", quality_figures(fitted, measured)


FIGURES_ONLY = Reporter((), (), _without_page, Measurements, has_page=False)
