"""Which of a scan's series, or which further image, has the opposite phase encoding."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dtifit_psd.alignment.distortion import FieldSearch
from dtifit_psd.alignment.pairing import judge_pair
from dtifit_psd.gradients.table import GradientTable
from dtifit_psd.io.image import Image
from dtifit_psd.io.phase_encoding import read_phase_encoding
from dtifit_psd.notes import Notes, Remedy
from dtifit_psd.pipeline.pairs.reversed_run import REMEDY

FAULTS = {
    "same": "it is distorted the same way as {}, so their phase encoding is the same",
    "masked": "it or {} has been masked, and the other has not",
    "unlike": "no distortion makes it match {}, so it may be a weighted volume, another head, or "
    "encoded along another axis",
    "crossed": "its phase axis is not that of {}",
    "bare": "its phase encoding is opposite to that of {}, but it has no reference volume",
}


class Reversal(NamedTuple):
    search: FieldSearch  # for the field, so far
    references: list[np.ndarray]  # the scan's first, and its opposite
    # Each series' displacement over the first reference's: below zero where it is reversed.
    scales: np.ndarray
    partner: int | None  # the series that holds the opposite reference


def first_references(joined: Image, table: GradientTable) -> dict[int, int]:
    """The row of each series' first reference, for those that have one."""
    rows = np.flatnonzero(table.reference)
    series, first = np.unique(joined.series_of(table.used)[rows], return_index=True)
    return dict(zip(series.tolist(), rows[first].tolist(), strict=True))


def _warn(fault: str, image: Image, first: Image, notes: Notes) -> None:
    text = f"{FAULTS[fault].format(first.path)}. The distortion was not corrected"
    notes.about_scan("false-pair", image.path, text, Remedy(REMEDY))


def pair_with(
    image: Image,
    first: Image,
    references: list[np.ndarray],
    scan: Image,
    axis: int | None,
    notes: Notes,
    is_claimed: bool,
) -> FieldSearch | None:
    """The search for the field between the `references` of `first` and `image`, if there is one.

    A false pair is warned of if it `is_claimed` by the user, or by the sidecars.
    """
    own, other = (read_phase_encoding(each, notes, scan.grid) for each in (first, image))
    axis = next((each for each in (axis, own.axis, other.axis) if each is not None), None)
    is_stated, ratio = own.relation(other) == "reversed", own.readout_ratio(other)
    verdict, search = judge_pair(references, scan.grid.voxel_size, axis, ratio, is_stated)
    if not search and (is_claimed or is_stated):
        _warn(verdict, image, first, notes)
    return search


def reversal_among(
    joined: Image,
    table: GradientTable,
    references: Mapping[int, np.ndarray],
    axis: int | None,
    notes: Notes,
) -> Reversal | None:
    """`references` has the first of each series. Sidecars are believed; else the images decide."""
    if not references:
        return None
    base, series, found = min(references), joined.series, None
    encodings = [read_phase_encoding(image, notes, joined.grid) for image in series]
    scales = np.array([encodings[base].readout_ratio(each) for each in encodings])
    others = set(joined.series_of(table.used).tolist()) - {base}
    for number in sorted(others, key=lambda each: (each not in references, each)):
        relation = encodings[base].relation(encodings[number])
        if relation == "reversed" and found:
            scales[number] *= -1
        elif relation == "crossed" or (relation == "reversed" and number not in references):
            _warn(
                "crossed" if relation == "crossed" else "bare", series[number], series[base], notes
            )
        elif relation != "same" and number in references:
            pair = [references[base], references[number]]
            if search := pair_with(series[number], series[base], pair, joined, axis, notes, False):
                scales[number] *= -1
                found = found or Reversal(search, pair, scales, number)
    return found
