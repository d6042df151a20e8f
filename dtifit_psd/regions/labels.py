"""An image of labels, lined up with a scan's voxels."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io.companions import stream_lined_up
from dtifit_psd.io.files import split_image_name
from dtifit_psd.io.image import Image
from dtifit_psd.notes import Notes, name_count
from dtifit_psd.regions.names import read_region_names

NEARLY_WHOLE = 0.01  # chosen; labels that were stored with a scale factor are off by less
LARGEST_LABEL = 2.0**53  # derived: the last whole number that every program can hold


class Regions(NamedTuple):
    labels: np.ndarray  # int64, flat over the grid, and 0 outside every region
    names: dict[int, str]

    @classmethod
    def of(cls, values: np.ndarray, name: str, names: Path | None, notes: Notes) -> "Regions":
        """From flat `values`, of which those above 0 are labels."""
        labels, inside = np.zeros(len(values), np.int64), np.flatnonzero(values > NEARLY_WHOLE)
        own = np.minimum(values[inside], LARGEST_LABEL + 2, dtype=float)
        is_odd = (np.abs(own - np.rint(own)) > NEARLY_WHOLE) | (own > LARGEST_LABEL)
        if is_odd.any():
            count, example = name_count(int(is_odd.sum()), "voxel"), values[inside][is_odd][0]
            raise InputError(
                f"{name}: labels must be whole numbers, but it has {example:.6g} and the like in "
                f"{count}. It may be a map of probabilities, or have been resampled by linear "
                "interpolation: resample the labels by nearest neighbour."
            )
        if not inside.size:
            raise InputError(f"{name}: no voxel has a label above 0. Make it again.")
        labels[inside] = np.rint(own)
        named = read_region_names(names) if names else {}
        if names and (unnamed := sorted(set(np.unique(labels[inside]).tolist()) - named.keys())):
            text = f"it has no name for {name_count(len(unnamed), 'label')}, such as {unnamed[0]}"
            notes.about_run("unnamed-regions", names, text)
        return cls(labels, named)


def read_regions(labels: Image, scan: Image, names: Path | None, notes: Notes) -> Regions:
    """Without `names`, those of a dseg.tsv beside a BIDS image of labels are taken."""
    stem, volumes = split_image_name(labels.path)[0], list[np.ndarray]()
    beside = labels.path.with_name(f"{stem}.tsv")
    if not names and labels.in_folder and stem.endswith("dseg") and beside.is_file():
        names = beside
    stream_lined_up(labels, scan, np.arange(1), lambda row, volume: volumes.append(volume.copy()))
    return Regions.of(volumes[0], str(labels.path), names, notes)
