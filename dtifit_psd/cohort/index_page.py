"""The study's index page, which puts the scans that need a look first."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from dtifit_psd.cohort.distributions import UNUSUAL, Distribution, distributions_of
from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.cohort.summary import mask_warning, missing_figures_note, remarks
from dtifit_psd.models import MODELS

# The gravest first. A scan is "complete" where there is no report to give a verdict.
STATES = ("failed", "problem", "unusual", "caution", "pending", "good", "complete")
COUNTS = {"suspect_slices": "Slices that stand out", "moved_volumes": "Volumes that moved"}


@dataclass(frozen=True)
class Entry:
    """A scan as the page shows it."""

    name: str
    state: str
    figures: list[tuple[str, bool]]  # each as text, and whether it is unusual
    notes: list[str]
    report: str | None
    thumbnail: str | None
    deviation: float  # the largest of its figures'


def _link(path: str | None) -> str | None:
    return quote(os.fsencode(path)) if path else None


def _entry(row: Row, distributions: list[Distribution]) -> Entry:
    figures, oddities, largest = [], [], 0.0
    for distribution in distributions:
        figure = distribution.figure
        value = figure.value_in(row)
        deviation = distribution.deviation(value)
        largest = max(largest, deviation)
        figures.append((figure.show(value), deviation > UNUSUAL))
        if value is not None and deviation > UNUSUAL:
            oddities.append(f"{figure.name} is {distribution.side(value)} for this study")
    state = row.get("verdict") or row["status"]
    notes = oddities + remarks(row)
    if "concerns" not in row:  # no report has put these into words
        notes += [f"{what}: {row[key]}" for key, what in COUNTS.items() if row.get(key)]
    if "corrected" in row:
        notes.append(f"Corrected: {row['corrected']}")
    return Entry(
        name=os.path.basename(row["scan"]).split("_dwi.")[0],
        state="unusual" if oddities and state != "problem" else state,
        figures=figures,
        notes=notes,
        report=_link(row.get("report")),
        thumbnail=_link(row.get("thumbnail")),
        deviation=largest,
    )


def _section(title: str, rows: list[Row]) -> dict[str, Any]:
    distributions = distributions_of(rows)
    entries = [_entry(row, distributions) for row in rows]
    entries.sort(key=lambda entry: (STATES.index(entry.state), -entry.deviation))
    masks = {row["scan"]: row["mask"] for row in rows if "mask" in row}
    return {
        "title": title,
        "states": Counter(entry.state for entry in entries),
        "cautions": list(filter(None, (mask_warning(masks), missing_figures_note(rows)))),
        "distributions": distributions,
        "entries": entries,
        "has_thumbnails": any(entry.thumbnail for entry in entries),
    }


def render_study(by_model: Mapping[str, Sequence[Row]], passed_over: Mapping[str, str]) -> str:
    """From each model's rows. `passed_over` has the reason for each image that is no scan."""
    from dtifit_psd.qc.pages import render_page

    fits = {f"{MODELS[model].title} fits": list(rows) for model, rows in by_model.items() if rows}
    return render_page(
        "index.html",
        scan_count=len({row["scan"] for rows in fits.values() for row in rows}),
        sections=[_section(title, rows) for title, rows in fits.items()],
        passed_over=passed_over,
    )


def render_index(
    rows: list[Row], second_rows: Sequence[Row] = (), passed_over: Mapping[str, str] | None = None
) -> str:
    """For the rows of the first two models."""
    return render_study(dict(zip(MODELS, (rows, second_rows), strict=False)), passed_over or {})
