"""A voxel grid in space: read it from a header, and line another up with it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from dtifit_psd.io.nifti import NiftiHeader
from dtifit_psd.model.frames import nearest_world_axes
from dtifit_psd.notes import Notes, name_shape

SAME_PLACE = 0.1  # voxels
QUATERNION = ("quatern_b", "quatern_c", "quatern_d")
MOST_ROUNDING = 0.01  # of a quaternion's squared length; more is damage
SPACE_UNIT_BITS, MILLIMETRES = 0b111, 2  # in xyzt_units
NIFTI_UNITS = {1: ("metres", 1e3), 3: ("microns", 1e-3)}  # by code: the name, and the size in mm
IMAGING_VOXELS = (0.003, 100.0)  # mm; from MR microscopy to a single slab


@dataclass(frozen=True)
class Grid:
    """Voxels are numbered as they are stored, with the first axis fastest. The affine is in mm."""

    shape: tuple[int, ...]
    affine: np.ndarray
    oriented: bool  # False where the header has neither an sform nor a qform

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def voxel_size(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> str:
        """Where each voxel axis points, such as "LAS"."""
        nearest = nearest_world_axes(self.affine)
        return "".join(("RAS" if sense > 0 else "LPI")[axis] for axis, sense in nearest)

    def __str__(self) -> str:
        spacing = "x".join(f"{size:.3g}" for size in self.voxel_size)
        origin = ", ".join(f"{position:.1f}" for position in self.affine[:3, 3])
        return f"{name_shape(self.shape)} voxels of {spacing} mm, {self.axes}, origin ({origin})"

    def corners(self) -> np.ndarray:
        return np.array([(*c, 1) for c in product(*((0, n - 1) for n in self.shape))]).T

    def scatter(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A 3D array with `values` in the voxels numbered `index`, and zero elsewhere."""
        volume = np.zeros(self.size, values.dtype)
        volume[index] = values
        return volume.reshape(self.shape, order="F")

    def voxel_map(self, other: "Grid") -> np.ndarray | None:
        """The integer affine to `other`'s voxels, if that is this grid flipped or permuted."""
        exact = np.linalg.solve(other.affine, self.affine)
        whole = np.rint(exact)
        corners = (whole @ self.corners())[:3]
        matches = (
            np.array_equal(whole[:3, :3] @ whole[:3, :3].T, np.eye(3))
            and np.abs((exact - whole) @ self.corners()).max() <= SAME_PLACE
            and np.array_equal(corners.min(axis=1), [0, 0, 0])
            and np.array_equal(corners.max(axis=1) + 1, other.shape)
        )
        return whole.astype(np.int64) if matches else None

    def coincides(self, other: "Grid") -> bool:
        """Whether each voxel has the same number and the same place in both."""
        mapping = self.voxel_map(other)
        return mapping is not None and np.array_equal(mapping, np.eye(4))

    def renumber(self, index: np.ndarray, mapping: np.ndarray, other: "Grid") -> np.ndarray:
        """The numbers in `other` of the voxels `index`, given the `voxel_map` to it."""
        strides = np.cumprod([1, *other.shape[:2]]) @ mapping[:3]
        numbers, rest = np.full(len(index), strides[3]), index
        for size, stride in zip(self.shape, strides, strict=False):
            rest, position = np.divmod(rest, size)
            numbers += stride * position
        return numbers


def is_usable(affine: np.ndarray) -> bool:
    """Whether its voxels have a place and a volume, within what NIfTI-1 can store."""
    if not (np.abs(affine) < 1e30).all():
        return False
    lengths = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(lengths.min() > 1e-30 and abs(np.linalg.det(affine[:3, :3] / lengths)) > 1e-3)


def unoriented_grid(shape: tuple[int, ...], spacing: np.ndarray, name: str, notes: Notes) -> Grid:
    """For an image that gives only its voxels' size. `name` says which, and what it lacks."""
    notes.warn(f"{name}, so left and right are unknown; assumed LAS")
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
    notes.repair(f"{name}: its header gives voxels of {smallest:.3g} {unit}; read as mm")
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
            notes.repair(f"{name}: its {form} is degenerate, and was ignored")
    if not forms:
        return unoriented_grid(shape, spacing * unit, f"{name}: it has no sform or qform", notes)
    if len(forms) == 2 and not forms[0].coincides(forms[1]):
        notes.warn(
            f"{name}: its sform ({forms[0]}) and qform ({forms[1]}) disagree; the sform is used, "
            "but some tools prefer the qform"
        )
    return forms[0]
