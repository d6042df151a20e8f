"""Recognise the images named _dwi that hold no diffusion series, so that they are no failures.

Only a positive sign counts. A series whose table is missing, short or all zero goes on to the
fit, which says what is wrong with it.
"""

import re
from pathlib import Path

import numpy as np
from nibabel.nifti1 import header_dtype

from dtifit_psd.cohort.discovery import Found
from dtifit_psd.cohort.metadata import scan_sidecar
from dtifit_psd.errors import InputError
from dtifit_psd.gradients import shells
from dtifit_psd.gradients.directions import NO_DIRECTION
from dtifit_psd.io.files import open_input
from dtifit_psd.io.image import Image
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.streaming import scaled
from dtifit_psd.io.tables.choice import read_fsl_table
from dtifit_psd.io.text import read_text
from dtifit_psd.io.voxels import read_voxels
from dtifit_psd.notes import Notes

IGNORED = "listed in .bidsignore"
REFERENCES = "reference volumes only"
DERIVED = "derived trace or ADC image"
SINGLE_VOLUME = "a single volume"

TENSOR_DIRECTIONS = 6
EQUALLY_BRIGHT = 0.75  # dimmest volume over brightest; b = 1000 leaves tissue under half
SAMPLED_VOXELS = 20_000
DERIVED_TYPES = {"TRACE", "TRACEW", "ADC", "EADC", "EXP", "FA", "COLFA", "ISOTROPIC", "CALC_BVALUE"}
DERIVED_LABEL = re.compile(r"trace|adc|colfa|isodwi|^fa$", re.I)


def reason_to_pass_over(root: Path, scan: Found) -> str | None:
    """Why the image is no scan to fit, or None if it may be one."""
    if scan.ignored:
        return IGNORED
    has_own_table = scan.bvals == f"{scan.stem}_dwi.bval"
    # An inherited table, or one copied to a scanner's map, says nothing about the image.
    trusts_table = has_own_table and not _has_derived_label(scan)
    is_long = trusts_table or _claims_many_volumes(root / scan.dwi)
    if is_long and (not scan.bvals or _is_plainly_a_series(root, scan)):
        return None
    try:
        image = open_image(root / scan.dwi, Notes())
    except InputError:  # colour maps are refused here
        return DERIVED if _scanner_calls_it_derived(root, scan) else None
    try:
        if table := _matching_table(root, scan, image):
            return _judge_by_table(image, *table) or _judge_by_label(root, scan, image)
        if has_own_table:
            return _judge_by_label(root, scan, image)
        return _judge_by_label(root, scan, image) or _judge_by_volumes(image)
    except InputError:
        return None


def _claims_many_volumes(path: Path) -> bool:
    """A look at one field of a NIfTI-1 header, at a fraction of the cost of `open_image`."""
    try:
        with open_input(path) as stream:
            header = np.frombuffer(stream.read(header_dtype.itemsize), header_dtype)[0]
    except (InputError, ValueError, IndexError):
        return False
    return header["sizeof_hdr"] == header_dtype.itemsize and header["dim"][4] > TENSOR_DIRECTIONS


def _is_plainly_a_series(root: Path, scan: Found) -> bool:
    """A look at the tables' text, which spares nearly every scan the parsing of them."""
    try:
        bvals, bvecs = (read_text(root / str(name)).split() for name in (scan.bvals, scan.bvecs))
        is_weighted = max(map(float, set(bvals))) > shells.HIGHEST_REFERENCE_B
    except (InputError, ValueError):
        return False
    return is_weighted and len(set(bvecs)) > 2 * TENSOR_DIRECTIONS


def _matching_table(root: Path, scan: Found, image: Image) -> tuple[np.ndarray, np.ndarray] | None:
    """b-values and directions, if they can be read and there is one for each volume."""
    if not (scan.bvals and scan.bvecs):
        return None
    try:
        bvals, bvecs = read_fsl_table(root / scan.bvals, root / scan.bvecs).columns()
    except InputError:
        return None
    is_whole = len(bvals) == len(bvecs) == image.volumes and np.isfinite(bvals).all()
    return (bvals, np.nan_to_num(bvecs, posinf=0, neginf=0)) if is_whole else None


def _judge_by_table(image: Image, bvals: np.ndarray, bvecs: np.ndarray) -> str | None:
    could_be_low_shell = len(bvals) > TENSOR_DIRECTIONS and np.ptp(bvals) > shells.REFERENCE_B
    if bvals.max() <= shells.HIGHEST_REFERENCE_B and not could_be_low_shell:
        # Lost b-values, and those in ms/µm², look the same in the table but not in the image.
        return REFERENCES if _is_equally_bright(image) else None
    weighted = bvals > shells.REFERENCE_B
    directions = bvecs[weighted & (np.abs(bvecs).max(axis=1) > NO_DIRECTION)]
    # Scanners give a trace image no direction, or one made-up direction. A series that has lost
    # its directions differs in having a tensor's worth of volumes at one b-value.
    has_one_direction = len(np.unique(directions, axis=0)) <= 1
    largest_shell = max(weighted[shell].sum() for shell in shells.group(bvals))
    return DERIVED if has_one_direction and largest_shell < TENSOR_DIRECTIONS else None


def _judge_by_label(root: Path, scan: Found, image: Image) -> str | None:
    if image.volumes > TENSOR_DIRECTIONS:
        return None
    is_derived = _has_derived_label(scan) or _scanner_calls_it_derived(root, scan)
    return DERIVED if is_derived else None


def _judge_by_volumes(image: Image) -> str | None:
    """For an image with no table of its own."""
    if image.volumes == 1:
        return SINGLE_VOLUME
    return REFERENCES if image.volumes <= TENSOR_DIRECTIONS and _is_equally_bright(image) else None


def _has_derived_label(scan: Found) -> bool:
    labels = (value or key for key, value in scan.entities.items() if key not in ("sub", "ses"))
    return any(map(DERIVED_LABEL.search, labels))


def _scanner_calls_it_derived(root: Path, scan: Found) -> bool:
    """By DICOM's ImageType, which dcm2niix copies to the sidecar."""
    words = re.findall(r"\w+", str(scan_sidecar(root, scan).get("ImageType")).upper())
    return not DERIVED_TYPES.isdisjoint(words)


def _is_equally_bright(image: Image) -> bool:
    index = np.linspace(0, image.grid.size - 1, min(image.grid.size, SAMPLED_VOXELS), dtype=int)
    samples = scaled(image, read_voxels(image, np.arange(image.volumes), index)).astype(float)
    brightness = np.linalg.norm(np.where(np.isfinite(samples), samples, 0), axis=1)
    return bool(brightness.min() >= EQUALLY_BRIGHT * brightness.max())
