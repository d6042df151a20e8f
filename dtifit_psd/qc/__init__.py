"""Whether a fit can be trusted: the gradient check, the quality figures and the report."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dtifit_psd.pipeline.reporter import Reporter


def load_reporter(wanted: bool, jobs: int = 1) -> "Reporter | None":
    """Matplotlib is slow to load, so only a run that writes a report does."""
    if not wanted:
        return None
    from dtifit_psd.qc.drawing.views import PicturedMeasurements
    from dtifit_psd.qc.report import REPORTER

    return replace(REPORTER, observer=partial(PicturedMeasurements, jobs=jobs))


def study_reporter(with_page: bool) -> "Reporter":
    """For a scan of a study: the quality figures, and if wanted the report and a thumbnail."""
    if not with_page:
        from dtifit_psd.qc.figures import FIGURES_ONLY

        return FIGURES_ONLY
    from dtifit_psd.qc.drawing.thumbnail import thumbnail
    from dtifit_psd.qc.report import REPORTER

    return replace(REPORTER, thumbnail=thumbnail)
