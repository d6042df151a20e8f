"""Each region's mean, standard deviation and median of every scalar map."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dtifit_psd.io.output.tsv import as_tsv
from dtifit_psd.models import DECLARED_MAPS
from dtifit_psd.regions.labels import Regions

Table = dict[str, list[Any]]  # by column; what is missing is None or NaN


def scalar_maps(names: Iterable[str]) -> list[str]:
    """Those that it makes sense to average."""
    specs = map(DECLARED_MAPS.__getitem__, names)
    return [spec.name for spec in specs if spec.kind == "scalar" and spec.dtype == "float"]


@np.errstate(all="ignore")
def _statistics(values: np.ndarray, rows: np.ndarray, counts: np.ndarray) -> dict[str, np.ndarray]:
    """`rows` gives each value's region."""
    mean = np.bincount(rows, values, len(counts)) / counts
    squares = np.bincount(rows, np.square(values - mean[rows]), len(counts))
    ordered, first = np.append(values[np.lexsort((values, rows))], 0), counts.cumsum() - counts
    median = (ordered[first + (counts - 1) // 2] + ordered[first + counts // 2]) / 2
    sd = np.where(counts > 1, np.sqrt(squares / (counts - 1)), np.nan)
    return {"mean": mean, "sd": sd, "median": np.where(counts > 0, median, np.nan)}


def region_table(
    regions: Regions,
    voxels: np.ndarray,
    maps: Mapping[str, np.ndarray],
    implausible: np.ndarray | None,
) -> Table:
    """`voxels` are the numbers of the fitted ones, over which `maps` and `implausible` run."""
    indices = np.unique(regions.labels[regions.labels > 0])
    inside = np.flatnonzero(regions.labels[voxels])
    rows = indices.searchsorted(regions.labels[voxels[inside]])
    counts = np.bincount(rows, minlength=len(indices))
    table: Table = {
        "index": indices.tolist(),
        "name": [regions.names.get(index) for index in indices.tolist()],
        "voxels": counts.tolist(),
        "implausible": [None] * len(indices),
    }
    if implausible is not None:
        marked = rows[implausible[inside] > 0]
        table["implausible"] = np.bincount(marked, minlength=len(indices)).tolist()
    for name, values in maps.items():
        stored = values[inside].astype(np.float32).astype(float)  # as the map's file has them
        for statistic, column in _statistics(stored, rows, counts).items():
            table[f"{name}_{statistic}"] = column.tolist()
    return table


def as_text(table: Table) -> str:
    return as_tsv(table, zip(*table.values(), strict=True))
