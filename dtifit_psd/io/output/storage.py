"""How maps are stored. Imports no NumPy."""

from dataclasses import dataclass

TENSOR_FORMATS = ("fsl", "mrtrix", "nifti", "dtitk", "nrrd")


@dataclass(frozen=True)
class Storage:
    tensor_format: str = "fsl"
    compress: bool = True
    nifti_version: int = 1
    pair: bool = False  # .hdr and .img
    codec: str = "gz"  # or "bz2" or "zst": the suffix, where `compress` is set
