"""Which way an image's phase was encoded, as far as its sidecar or its header says."""

import re
from typing import NamedTuple

from dtifit_psd.fitting.settings import PHASE_AXES
from dtifit_psd.io.files import NIFTI_SUFFIXES, split_image_name
from dtifit_psd.io.image import Image
from dtifit_psd.io.sidecar import read_json_object, sidecar_path
from dtifit_psd.notes import Notes

PHASE_AXIS_BITS = 0b1100  # of a NIfTI header's dim_info


class PhaseEncoding(NamedTuple):
    """Each is None where it is not given."""

    axis: int | None  # of the voxels
    polarity: int | None  # ±1
    readout_time: float | None  # s


def read_phase_encoding(image: Image, notes: Notes) -> PhaseEncoding:
    """A sidecar's axes are those of a NIfTI file, so that of any other format is not read."""
    suffix = split_image_name(image.path)[1]
    is_nifti = image.in_folder and suffix.lower() in NIFTI_SUFFIXES
    sidecar = read_json_object(sidecar_path(image.path), notes) if is_nifti else {}
    time = sidecar.get("TotalReadoutTime")
    time = time if isinstance(time, int | float) and 0 < time < 10 else None
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
        if given := re.fullmatch(r"([ijk])(-?)", str(sidecar.get(key))):
            polarity = (-1 if given[2] else 1) if key == "PhaseEncodingDirection" else None
            return PhaseEncoding(PHASE_AXES.index(given[1]), polarity, time)
    code = (int(image.header["dim_info"]) & PHASE_AXIS_BITS) >> 2
    return PhaseEncoding(code - 1 if code else None, None, time)


def phase_axis_of(image: Image, chosen: str | None, notes: Notes) -> int | None:
    """The user's choice, or else the image's own."""
    return PHASE_AXES.index(chosen) if chosen else read_phase_encoding(image, notes).axis
