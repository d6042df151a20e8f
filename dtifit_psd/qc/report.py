"""The one-file report of a fit. Importing this loads Matplotlib."""

import base64
import io
import os
import re
import shlex
import threading
from collections.abc import Callable, Iterator
from itertools import chain
from operator import call
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure
from PIL.Image import Image

from dtifit_psd.fitting.status import Status
from dtifit_psd.gradients import shells
from dtifit_psd.models import MODELS, own_maps
from dtifit_psd.notes import Finding
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.reporter import Reporter
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.qc import axes
from dtifit_psd.qc.assessment import Assessment, assess
from dtifit_psd.qc.drawing import plots
from dtifit_psd.qc.drawing.pictures import Pictures
from dtifit_psd.qc.drawing.sheets import DOTS_PER_INCH
from dtifit_psd.qc.drawing.views import PicturedMeasurements
from dtifit_psd.qc.pages import render_page
from dtifit_psd.qc.verdict import HEADLINES
from dtifit_psd.threads import map_on_threads

# The qualities of JPEG to try, and the size of one picture, such that any page stays under 3 MB.
JPEG_QUALITIES, LARGEST_JPEG = (85, 70, 50, 30, 15), 130_000
NAMES_THE_SEQUENCE = re.compile(
    "|".join([*MODELS, "dwi|diff|dmri|data|ep2d|eddy|scan"]), re.IGNORECASE
)
FOLDERS_IN_TITLE = 3
_DRAWING = threading.Lock()  # a Dask worker runs scans on threads, and Matplotlib's state is global


def _data_address(kind: str, content: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content.getvalue()).decode()}"


def _embedded_picture(picture: Image) -> str:
    """Anatomy is JPEG, so that the page stays small however noisy the scan."""
    for quality in JPEG_QUALITIES:
        content = io.BytesIO()
        picture.save(content, "jpeg", quality=quality, subsampling=0)
        if content.tell() <= LARGEST_JPEG:
            break
    return _data_address("jpeg", content)


def _embedded_chart(chart: Figure) -> str:
    content = io.BytesIO()
    chart.savefig(content, format="png", dpi=DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
    return _data_address("png", content)


def _charts(
    fitted: Fitted, measured: PicturedMeasurements, found: Assessment
) -> Iterator[tuple[str, Figure]]:
    maps, scan = fitted.maps, measured.scan
    if measured.motion:
        yield "motion", plots.motion(measured.motion, scan.table)
    rows, places = np.nonzero(measured.slices.suspect)
    yield "residuals", plots.residuals(found.residuals, (scan.table.used[rows], places))
    yield "scheme", plots.scheme_and_check(scan.table, found.axes)
    constrained = Status.CONSTRAINED.is_set(maps["status"][0])
    counted = np.arange(len(constrained)) if scan.masked else found.tissue
    changed = counted[constrained[counted]]
    yield "fa_change", plots.fa_change(maps["unconstrained_FA"][0, changed], maps["FA"][0, changed])
    yield "histogram", plots.iteration_histogram(maps["iterations"][maps["iterations"] > 0])


def _title(path: Path) -> str:
    """A name like dwi.nii.gz is every subject's, and it is the folders that tell them apart."""
    if "sub-" in path.name or not NAMES_THE_SEQUENCE.search(path.name):
        return path.name
    return str(Path(*path.parts[-FOLDERS_IN_TITLE - 1 :]))


def _render(
    scan: Scan, index: np.ndarray, fitted: Fitted, record: Record, measured: PicturedMeasurements
) -> tuple[str, Record]:
    def judge_and_chart() -> tuple[Assessment, dict[str, str]]:
        found = assess(scan, index, fitted, record["settings"]["method"], measured)
        return found, {name: _embedded_chart(c) for name, c in _charts(fitted, measured, found)}

    def draw_pictures() -> dict[str, str]:
        pictures = Pictures(index, fitted, measured)
        drawn = chain(pictures.of_the_scan(), pictures.of_the_maps(), pictures.of_the_solver())
        return {name: _embedded_picture(picture) for name, picture in drawn}

    steps: list[Callable[[], Any]] = [judge_and_chart, draw_pictures]
    with _DRAWING, style.context("default"):  # whatever the user's matplotlibrc says
        (found, charts), pictures = map_on_threads(call, steps, measured.jobs)
    path = Path(os.path.abspath(scan.image.path))
    model = measured.design.model.spec
    page = render_page(
        "report.html",
        title=_title(path),
        path=path,
        record=record,
        model=model,
        headline_maps=[spec.name for spec in own_maps(model) if spec.least_spread],
        found=found,
        headline=HEADLINES[found.level],
        concerns=[
            _in_words(finding, scan) for finding in scan.notes.findings if finding.about != "run"
        ],
        measured=measured,
        figures=pictures | charts,
        shells=shells.describe(scan.table.bvals, scan.table.reference_b),
        command=shlex.join(record["command"]),
    )
    return page, found.figures


def _in_words(finding: Finding, scan: Scan) -> str:
    """Without its file, where the page's title has given that."""
    if finding.subject not in (str(scan.image.path), scan.table.name, scan.table.bvecs_name):
        return finding.message
    return re.sub("^[a-z](?=[a-z])", lambda first: first[0].upper(), finding.advice)


REPORTER = Reporter(
    maps=("colorFA", "unconstrained_FA", *axes.MAPS),
    slice_sums=(),
    render=_render,
    observer=PicturedMeasurements,
)
