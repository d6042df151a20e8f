"""The quality figures of a fit, as its record and a study's table hold them."""

import numpy as np

from dtifit_psd.model.status import Status
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.reporter import Reporter
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc.tissue import tissue_voxels


def tissue_figures(fitted: Fitted, tissue: np.ndarray) -> Record:
    constrained = Status.CONSTRAINED.is_set(fitted.maps["status"][0, tissue])
    return {
        "tissue_voxels": len(tissue),
        "tissue_constrained": float(constrained.mean()),
        "tissue_FA": float(np.median(fitted.maps["FA"][0, tissue])),
        "tissue_MD": float(np.median(fitted.maps["MD"][0, tissue])),
    }


def _figures(scan: Scan, index: np.ndarray, fitted: Fitted, record: Record) -> tuple[str, Record]:
    return "", tissue_figures(fitted, tissue_voxels(fitted))


FIGURES_ONLY = Reporter(("FA", "MD", "mean_weighted"), (), _figures, has_page=False)
