"""How a layer above the pipeline takes part in a run, to judge the fit and to draw it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from dtifit_psd.fitting.design import Design
from dtifit_psd.pipeline.chunks import Fitted
from dtifit_psd.pipeline.record import Record
from dtifit_psd.pipeline.request import Outputs
from dtifit_psd.pipeline.scan import Scan
from dtifit_psd.pipeline.voxels import Voxels

THUMBNAIL = "thumbnail.jpg"


class Observer(Protocol):
    """Keeps what it needs of one scan's samples, which are freed before anything is written."""

    @property
    def maps(self) -> tuple[str, ...]:
        """Further maps that it needs of this particular fit."""

    def watch(self, row: int, volume: np.ndarray) -> None:
        """Called for each volume in use as it is read: whole, flat and in its stored units."""

    def examine(self, voxels: Voxels, fitted: Fitted) -> None:
        """Called once after the fit, while the samples can still be read."""


@dataclass(frozen=True)
class Reporter:
    """Makes a page and quality figures from the finished fit, given these maps and slice sums.

    `render(scan, index, fitted, record)` returns the page and the figures. If there is an
    `observer`, one is made for each scan, and `render` receives it as a fifth argument.
    """

    maps: tuple[str, ...]
    slice_sums: tuple[str, ...]  # keys of `chunks.SLICE_SUMS`
    render: Callable[..., tuple[str, Record]]
    observer: Callable[[Scan, Design], Observer] | None = None
    has_page: bool = True  # if not, only the figures are kept
    thumbnail: Callable[[Scan, np.ndarray, Fitted], bytes] | None = None  # a JPEG

    def files(self, outputs: Outputs) -> list[Path]:
        """The files that `report` gives the contents of."""
        page = [outputs.report] if self.has_page else []
        return [*page, outputs.named(THUMBNAIL)] if self.thumbnail else page

    def report(
        self,
        scan: Scan,
        index: np.ndarray,
        fitted: Fitted,
        record: Record,
        observer: Observer | None,
    ) -> tuple[list[bytes], Record]:
        """The contents of `files`, in order, and the quality figures."""
        observed = (observer,) if observer else ()
        page, figures = self.render(scan, index, fitted, record, *observed)
        contents = [page.encode(errors="replace")] if self.has_page else []
        if self.thumbnail:
            contents.append(self.thumbnail(scan, index, fitted))
        return contents, figures
