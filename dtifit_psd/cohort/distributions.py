"""How each quality figure is spread over a study, and which scans lie far from the rest."""

from dataclasses import dataclass
from math import isfinite
from typing import NamedTuple

import numpy as np

from dtifit_psd.cohort.stored_rows import Row
from dtifit_psd.imaging.subsampling import MAD_TO_SD
from dtifit_psd.models import DECLARED_MAPS

# These are chosen.
UNUSUAL = 4.0  # robust standard deviations from the study's median
FEWEST_SCANS = 3  # among fewer, none can be the odd one
BINS = 31
DRAWN_DEVIATIONS = 8  # scans beyond this go into the outermost bins


@dataclass(frozen=True)
class Figure:
    key: str  # in a row
    name: str
    unit: str
    decimals: int
    least_spread: float  # so that a uniform study flags nothing
    least_relative_spread: float = 0
    scale: float = 1  # from the stored unit to the one shown
    bad_sides: tuple[str, ...] = ("low", "high")

    def value_in(self, row: Row) -> float | None:
        value = row.get(self.key)
        return value if value is not None and isfinite(value) else None

    def show(self, value: float | None) -> str:
        if value is None:
            return "n/a"
        shown = value * self.scale
        return f"{shown:.{self.decimals}f}" if abs(shown) < 1e4 else f"{shown:.0e}"


FIGURES = (
    Figure("tissue_FA", "FA", "", 3, 0.005),
    Figure("tissue_MD", "MD", "µm²/ms", 3, 1e-5, scale=1e3),
    *(
        Figure(f"tissue_{n}", n, "", 3, m.least_spread)
        for n, m in DECLARED_MAPS.items()
        if m.least_spread
    ),
    Figure("tissue_constrained", "Constrained share", "%", 2, 0.002, scale=100),
    Figure("SNR", "SNR", "", 1, 1, least_relative_spread=0.1, bad_sides=("low",)),
    Figure("motion_mm", "Shift", "mm", 2, 0.25, bad_sides=("high",)),
    Figure("motion_degrees", "Rotation", "°", 2, 0.25, bad_sides=("high",)),
    Figure("distortion_mm", "Distortion", "mm", 2, 0.25),
)


class Bin(NamedTuple):
    scans: int
    span: str
    unusual: bool


class Distribution:
    """One figure over the scans that have it, of which there must be one at least."""

    def __init__(self, figure: Figure, values: list[float]) -> None:
        self.figure, self.values = figure, np.array(values, float)
        self.median = float(np.median(self.values))
        self.spread = max(
            MAD_TO_SD * float(np.median(np.abs(self.values - self.median))),
            figure.least_spread,
            figure.least_relative_spread * self.median,
        )
        reach = DRAWN_DEVIATIONS * self.spread
        self.drawn = self.values.clip(self.median - reach, self.median + reach)

    def side(self, value: float) -> str:
        return "high" if value > self.median else "low"

    def deviation(self, value: float | None) -> float:
        """From the median, in robust standard deviations; zero on a side that is no fault."""
        if value is None or len(self.values) < FEWEST_SCANS:
            return 0
        is_bad = self.side(value) in self.figure.bad_sides
        return abs(value - self.median) / self.spread if is_bad else 0

    def axis_ends(self) -> tuple[str, str]:
        """Labels for the histogram's ends, marked where scans lie beyond them."""
        low, high = self.drawn.min(), self.drawn.max()
        below = "≤ " if self.values.min() < low else ""
        above = "≥ " if self.values.max() > high else ""
        return below + self.figure.show(low), above + self.figure.show(high)

    def histogram(self) -> list[Bin]:
        """Equal bins, but that the first and last reach out to the lowest and highest values."""
        low, width = self.drawn.min(), np.ptp(self.drawn) / BINS
        places = (self.drawn - low) / width if width else np.full(len(self.drawn), BINS // 2)
        places = places.astype(int).clip(max=BINS - 1)
        return [self._bin(self.values[places == place]) for place in range(BINS)]

    def _bin(self, values: np.ndarray) -> Bin:
        if not values.size:
            return Bin(0, "", False)
        span = f"{self.figure.show(values.min())} to {self.figure.show(values.max())}"
        return Bin(len(values), span, self.deviation(float(np.median(values))) > UNUSUAL)


def distributions_of(rows: list[Row]) -> list[Distribution]:
    """Of each figure that any of the scans has."""
    measured = {
        figure: [value for value in map(figure.value_in, rows) if value is not None]
        for figure in FIGURES
    }
    return [Distribution(figure, values) for figure, values in measured.items() if values]
