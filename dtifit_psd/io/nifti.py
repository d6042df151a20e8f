"""The NIfTI-1 and NIfTI-2 headers, by the standard's own field names.

Importing nibabel takes as long as fitting a clinical scan, so the commands do without it. The tests
hold this header to nibabel's, byte for byte.
"""

import struct
from functools import cache
from typing import Any

import numpy as np

LAYOUTS = {
    1: (
        "sizeof_hdr:i4 unused:V35 dim_info:u1 dim:8i2 intent_p1:f4 intent_p2:f4 intent_p3:f4 "
        "intent_code:i2 datatype:i2 bitpix:i2 slice_start:i2 pixdim:8f4 vox_offset:f4 scl_slope:f4 "
        "scl_inter:f4 slice_end:i2 slice_code:u1 xyzt_units:u1 cal_max:f4 cal_min:f4 "
        "slice_duration:f4 toffset:f4 glmax:i4 glmin:i4 descrip:S80 aux_file:S24 qform_code:i2 "
        "sform_code:i2 quatern_b:f4 quatern_c:f4 quatern_d:f4 qoffset_x:f4 qoffset_y:f4 "
        "qoffset_z:f4 srow_x:4f4 srow_y:4f4 srow_z:4f4 intent_name:S16 magic:S4"
    ),
    2: (
        "sizeof_hdr:i4 magic:S4 eol_check:4i1 datatype:i2 bitpix:i2 dim:8i8 intent_p1:f8 "
        "intent_p2:f8 intent_p3:f8 pixdim:8f8 vox_offset:i8 scl_slope:f8 scl_inter:f8 cal_max:f8 "
        "cal_min:f8 slice_duration:f8 toffset:f8 slice_start:i8 slice_end:i8 descrip:S80 "
        "aux_file:S24 qform_code:i4 sform_code:i4 quatern_b:f8 quatern_c:f8 quatern_d:f8 "
        "qoffset_x:f8 qoffset_y:f8 qoffset_z:f8 srow_x:4f8 srow_y:4f8 srow_z:4f8 slice_code:i4 "
        "xyzt_units:i4 intent_code:i4 intent_name:S16 dim_info:u1 unused:V15"
    ),
}
SIZES = {1: 348, 2: 540}
EXTENSION_FLAG_BYTES = 4  # between the header and the voxels of a single file
LINE_ENDING_CHECK = (13, 10, 26, 10)
REAL_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4"}
REAL_TYPES |= {1024: "i8", 1280: "u8"}
if np.finfo(np.longdouble).nmant == 112:  # x86's long double is not the standard's
    REAL_TYPES[1536] = "f16"
OTHER_TYPES = {1: "binary", 128: "RGB", 2304: "RGBA", 1536: "float128"}
OTHER_TYPES |= dict.fromkeys((32, 1792, 2048), "complex")


@cache
def _structure(version: int, byte_order: Any) -> np.dtype:
    fields = (field.split(":") for field in LAYOUTS[version].split())
    return np.dtype([(name, kind) for name, kind in fields]).newbyteorder(byte_order)


class NiftiHeader:
    """Read and set fields as `header["dim"]`. Any attribute that it lacks is nibabel's."""

    def __init__(self, version: int, content: bytes, byte_order: str = "=") -> None:
        self.version = version
        self.fields = np.frombuffer(content, _structure(version, byte_order), 1).copy().reshape(())

    @classmethod
    def parse(cls, start: bytes) -> "NiftiHeader | None":
        """The header at the start of a file, in either byte order; None if there is none."""
        for version, size in SIZES.items():
            for byte_order in "<>":
                if len(start) >= size and start.startswith(struct.pack(f"{byte_order}i", size)):
                    return cls(version, start, byte_order)
        return None

    @classmethod
    def from_nibabel(cls, header: Any) -> "NiftiHeader":
        version = 1 if header.sizeof_hdr == SIZES[1] else 2
        return cls(version, header.binaryblock, header.endianness)

    @classmethod
    def blank(
        cls, version: int, shape: tuple[int, ...], dtype: np.dtype, pair: bool = False
    ) -> "NiftiHeader":
        """For unscaled voxels of unit size, in one file or as a `pair` of .hdr and .img."""
        header = cls(version, bytes(SIZES[version]))
        header["sizeof_hdr"] = SIZES[version]
        header["magic"] = f"n{'i' if pair else '+'}{version}".encode()
        if version == 2:
            header["eol_check"] = LINE_ENDING_CHECK
        header["dim"] = [len(shape), *shape, *[1] * (7 - len(shape))]
        header["datatype"] = next(code for code, kind in REAL_TYPES.items() if kind == dtype)
        header["bitpix"] = 8 * dtype.itemsize
        header["pixdim"] = header["scl_slope"] = 1
        header["vox_offset"] = 0 if pair else header.single_vox_offset
        return header

    def __getitem__(self, name: str) -> np.ndarray:
        return self.fields[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self.fields[name] = value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "fields" not in vars(self):
            raise AttributeError(name)
        import nibabel

        kind = nibabel.Nifti1Header if self.version == 1 else nibabel.Nifti2Header
        header = kind(self.binaryblock, check=False)
        self.fields = header.structarr  # shared, so that changes through either are seen by both
        return getattr(header, name)

    @property
    def binaryblock(self) -> bytes:
        return self.fields.tobytes()

    @property
    def single_vox_offset(self) -> int:
        return SIZES[self.version] + EXTENSION_FLAG_BYTES

    @property
    def quaternion_threshold(self) -> float:
        """How far rounding can take b² + c² + d² from 1."""
        return 3 * float(np.finfo(self["quatern_b"].dtype).eps)

    @property
    def real_type(self) -> np.dtype | None:
        """The voxels' type, in the header's byte order; None unless they are real numbers."""
        kind = REAL_TYPES.get(int(self["datatype"]))
        return np.dtype(kind).newbyteorder(self["datatype"].dtype.byteorder) if kind else None

    def get_sform(self) -> np.ndarray:
        return np.array([self["srow_x"], self["srow_y"], self["srow_z"], (0, 0, 0, 1)], float)

    def get_qform(self) -> np.ndarray:
        """The quaternion's affine. Raises ValueError if it is no rotation."""
        b, c, d = vector = np.array([self[f"quatern_{part}"] for part in "bcd"], float)
        squared = 1 - vector @ vector
        if squared < -self.quaternion_threshold:
            raise ValueError("the quaternion is longer than 1")
        a = np.sqrt(squared) if squared >= self.quaternion_threshold else 0.0
        cross = np.array([[0, -d, c], [d, 0, -b], [-c, b, 0]])
        rotation = np.eye(3) + 2 * (a * cross + cross @ cross) / (a * a + vector @ vector)
        handedness, *spacing = self["pixdim"][:4].tolist()
        affine = np.eye(4)
        affine[:3, :3] = rotation * spacing * (1, 1, -1 if handedness < 0 else 1)
        affine[:3, 3] = [self[f"qoffset_{axis}"] for axis in "xyz"]
        return affine
