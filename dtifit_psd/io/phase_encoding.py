"""Which way an image's phase was encoded, as far as its sidecar or its header says."""

import re
from typing import Any, Literal, NamedTuple

from dtifit_psd.fitting.settings import PHASE_AXES
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.files import NIFTI_SUFFIXES, split_image_name
from dtifit_psd.io.image import Image
from dtifit_psd.io.sidecar import read_metadata
from dtifit_psd.notes import Notes

PHASE_AXIS_BITS = 0b1100  # of a NIfTI header's dim_info
LONGEST_READOUT = 1.0  # s; chosen, as a longer one must be in ms
Relation = Literal["same", "reversed", "crossed"]  # the last is along another axis


class PhaseEncoding(NamedTuple):
    """Each is None where it is not given."""

    axis: int | None  # of the voxels
    polarity: int | None  # ±1
    readout_time: float | None  # s

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "PhaseEncoding":
        time = metadata.get("TotalReadoutTime")
        time = time if isinstance(time, int | float) and 0 < time < LONGEST_READOUT else None
        for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
            if given := re.fullmatch(r"([ijk])(-?)", str(metadata.get(key))):
                polarity = (-1 if given[2] else 1) if key == "PhaseEncodingDirection" else None
                return cls(PHASE_AXES.index(given[1]), polarity, time)
        return cls(None, None, time)

    def relation(self, other: "PhaseEncoding") -> Relation | None:
        """None where too little is given."""
        if None not in (self.axis, other.axis) and self.axis != other.axis:
            return "crossed"
        if not (self.polarity and other.polarity):
            return None
        return "same" if self.polarity == other.polarity else "reversed"

    def readout_ratio(self, other: "PhaseEncoding") -> float:
        """How many times as much the other is distorted."""
        if self.readout_time and other.readout_time:
            return other.readout_time / self.readout_time
        return 1.0


def read_phase_encoding(image: Image, notes: Notes, on: Grid | None = None) -> PhaseEncoding:
    """With `on`, in the axes of that grid, which is the image's own but for its order of storage.

    A sidecar's axes are those of a NIfTI file, so that of any other format is not read.
    """
    is_nifti = image.in_folder and split_image_name(image.path)[1].lower() in NIFTI_SUFFIXES
    axis, polarity, time = PhaseEncoding.of(read_metadata(image.path, notes) if is_nifti else {})
    if axis is None and (code := (int(image.header["dim_info"]) & PHASE_AXIS_BITS) >> 2):
        axis = code - 1
    if on and axis is not None and (mapping := on.voxel_map(image.grid)) is not None:
        axis, sense = int(abs(mapping[axis, :3]).argmax()), int(mapping[axis, :3].sum())
        polarity = polarity and polarity * sense
    return PhaseEncoding(axis, polarity, time)


def phase_axis_of(image: Image, chosen: str | None, notes: Notes) -> int | None:
    """The user's choice, or else the image's own."""
    return PHASE_AXES.index(chosen) if chosen else read_phase_encoding(image, notes).axis
