"""Read the voxel grid from a NIfTI header, and mend the header's usual faults."""

import numpy as np

from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.nifti import NiftiHeader
from dtifit_psd.notes import Notes

QUATERNION = ("quatern_b", "quatern_c", "quatern_d")
MOST_ROUNDING = 0.01  # of a quaternion's squared length; chosen, and more is damage
SPACE_UNIT_BITS, MILLIMETRES = 0b111, 2  # in xyzt_units
NIFTI_UNITS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # by code: the name, and the size in mm
IMAGING_VOXELS = (0.003, 100.0)  # mm; chosen to run from MR microscopy to a single slab


def is_usable(affine: np.ndarray) -> bool:
    """Whether its voxels have a place and a volume, within what NIfTI-1 can store."""
    if not (np.abs(affine) < 1e30).all():
        return False
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(lengths.min() > 1e-30 and abs(np.linalg.det(affine[:3, :3] / lengths)) > 1e-3)


def unoriented_grid(
    shape: tuple[int, ...], spacing: np.ndarray, name: str, notes: Notes, lacks: str = "orientation"
) -> Grid:
    """For an image that gives only its voxels' size."""
    text = f"it has no {lacks}, so left and right are unknown; assumed LAS"
    notes.about_scan("unoriented", name, text)
    affine = np.diag([-spacing[0], spacing[1], spacing[2], 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return Grid(shape, affine, oriented=False)


def mend_quaternion(header: NiftiHeader) -> bool:
    """Shorten b, c and d where rounding has left them longer than 1, as nifti1_io does.

    A half turn has a = 0, so it happens to any such qform. False where they are past mending.
    """
    vector = np.array([header[field] for field in QUATERNION], float)
    excess = vector @ vector - 1
    if not excess < MOST_ROUNDING:
        return False
    if excess > abs(header.quaternion_threshold) / 2:
        vector *= (1 - 2 * np.finfo(float).eps) / np.sqrt(1 + excess)
        for field, value in zip(QUATERNION, vector, strict=True):
            header[field] = value
    return True


def length_unit(
    unit: str, millimetres: float, spacing: np.ndarray, name: str, notes: Notes
) -> float:
    """The size in mm of a header's unit; but 1 where its voxels make sense only in mm."""
    smallest, (least, most) = spacing.min(), IMAGING_VOXELS
    if least <= smallest * millimetres <= most or not least <= smallest <= most:
        return millimetres
    text = f"its header gives voxels of {smallest:.3g} {unit}; read as mm"
    notes.about_scan("length-unit", name, text, repaired=True)
    return 1.0


@np.errstate(all="ignore")
def read_grid(header: NiftiHeader, shape: tuple[int, ...], name: str, notes: Notes) -> Grid:
    """The sform if its code is set, else the qform, else the voxel sizes alone.

    A form that is unusable has its code cleared in `header`, so that outputs do not inherit it.
    """
    spacing = np.abs(np.nan_to_num(header["pixdim"][1:4], posinf=0, neginf=0))
    header["pixdim"][1:4] = spacing = np.where(spacing > 0, spacing, 1)
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    unit = 1.0
    if stated := NIFTI_UNITS.get(int(header["xyzt_units"]) & SPACE_UNIT_BITS):
        unit = length_unit(*stated, spacing, name, notes)
    mend_quaternion(header)
    forms = []
    for form, read in (("sform", header.get_sform), ("qform", header.get_qform)):
        if header[f"{form}_code"] <= 0:
            continue
        try:
            affine = np.diag([unit, unit, unit, 1]) @ read()
        except ValueError:
            affine = np.zeros((4, 4))
        if is_usable(affine):
            forms.append(Grid(shape, affine, oriented=True))
        else:
            header[f"{form}_code"] = 0
            text = f"its {form} is degenerate, and was ignored"
            notes.about_scan("degenerate-form", name, text, repaired=True)
    if not forms:
        return unoriented_grid(shape, spacing * unit, name, notes, "sform or qform")
    if len(forms) == 2 and not forms[0].coincides(forms[1]):
        found = f"its sform ({forms[0]}) and qform ({forms[1]}) disagree"
        text = f"{found}; the sform is used, but some tools prefer the qform"
        notes.about_scan("forms-disagree", name, text)
    return forms[0]
