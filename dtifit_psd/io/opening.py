"""Open an image of any format, and check its header before any memory is spent on its claims."""

from codecs import BOM_UTF8
from math import isfinite
from pathlib import Path

import numpy as np

from dtifit_psd.errors import InputError
from dtifit_psd.io import files
from dtifit_psd.io.compression import CODECS
from dtifit_psd.io.grid import read_grid
from dtifit_psd.io.image import Image, complex_image, count_volumes, refusal_with_command
from dtifit_psd.io.nifti import OTHER_TYPES, SIZES, NiftiHeader
from dtifit_psd.notes import Notes, name_shape


def _check_file_sizes(image: Image) -> None:
    if payload := image.payload:
        claimed = payload.segment_bytes
        least = {segment.path: payload.least_file_size(segment) for segment in payload.segments}
    else:
        codec = files.compression_of(image.data_path)
        inflation = CODECS[codec].most_inflation if codec else 1
        claimed = image.offset + image.volumes * image.volume_bytes
        least = {image.data_path: claimed / inflation}
    for path, needed in least.items():
        if needed > (held := files.stored_size(path)):
            raise InputError(
                f"{path}: the header claims {name_shape((*image.grid.shape, image.volumes))} "
                f"voxels, {claimed:,} bytes, more than a file of {held:,} bytes can hold. It is "
                "truncated or corrupt: copy or convert it again."
            )


def _pair_member(path: Path, kind: str) -> Path:
    stem, suffix = files.split_image_name(path)
    if suffix[:4].lower() not in (".hdr", ".img") or suffix[:4].lower() == kind:
        return path
    endings = [kind + end for end in (suffix[4:], "", *files.COMPRESSED)]
    candidates = [path.with_name(stem + ending) for ending in (*endings, endings[0].upper())]
    return next((candidate for candidate in candidates if candidate.exists()), candidates[0])


def _nifti_header(start: bytes, path: Path) -> NiftiHeader:
    if header := NiftiHeader.parse(start):
        return header
    from dtifit_psd.io.conversions import explain_other_format

    raise InputError(f"{path}: {explain_other_format(path, start)}")


def _stored_type(header: NiftiHeader, path: Path) -> np.dtype:
    if header.real_type is not None:
        return header.real_type
    code = int(header["datatype"])
    label = OTHER_TYPES.get(code, f"unknown type {code}")
    if label == "complex":
        raise complex_image(path)
    if label.startswith("RGB"):
        raise InputError(f"{path}: an RGB image, probably a colour map. Give the original series.")
    command = "mrconvert {file} -datatype float32 {stem}_float.nii.gz"
    remedy = f"Convert them: `{command}`." if label == "binary" else "Export it again as float32."
    raise refusal_with_command(path, f"its voxels are of {label}. {remedy}")


def _sizes(header: NiftiHeader, path: Path) -> list[int]:
    rank, *sizes = header["dim"].tolist()
    if not 1 <= rank <= 7 or min(sizes[:rank]) < 1:
        raise InputError(
            f"{path}: the header is corrupt (dim is {header['dim']}). Convert it again."
        )
    return sizes[:rank] + [1] * (3 - rank)


def _open_nifti(path: Path, header_path: Path, header: NiftiHeader, notes: Notes) -> Image:
    magic = header["magic"].item()
    single = magic in (b"n+1", b"n+2")
    if not single and magic not in (b"ni1", b"ni2"):  # Analyze 7.5 keeps other things there
        header["sform_code"] = header["qform_code"] = header["xyzt_units"] = 0
    data_path = header_path if single else _pair_member(path, ".img")
    dtype, sizes = _stored_type(header, path), _sizes(header, path)
    volumes, repetitions = count_volumes(sizes, path)

    offset = float(header["vox_offset"])
    if not 0 <= offset < 2**62 or (not single and data_path == header_path):
        raise InputError(f"{path}: the header is corrupt (magic or offset). Convert it again.")
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not isfinite(slope):  # the standard's way to say "not scaled"
        slope, intercept = 1, 0
    return Image(
        path,
        header_path,
        data_path,
        header,
        read_grid(header, tuple(sizes[:3]), str(path), notes),
        volumes,
        dtype,
        max(int(offset), header.single_vox_offset if single else 0),
        slope,
        intercept if isfinite(intercept) else 0,
        compressed=files.compression_of(data_path) is not None,
        repetitions=repetitions,
    )


def open_image(path: Path, notes: Notes) -> Image:
    """A NIfTI, MRtrix or NRRD image, told by its content. Only the header is read."""
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: a pipe or device. Save the image to a file first.")
    header_path = _pair_member(path, ".hdr")
    with files.open_input(header_path) as stream:
        start = stream.read(max(SIZES.values()))
    text = start.removeprefix(BOM_UTF8)  # as an editor may save a detached header
    if text.startswith(files.MRTRIX_MAGIC):
        from dtifit_psd.io.formats.mrtrix import open_mrtrix

        image = open_mrtrix(header_path)
    elif text.startswith(files.NRRD_MAGIC):
        from dtifit_psd.io.formats.nrrd import open_nrrd

        image = open_nrrd(header_path, notes)
    else:
        image = _open_nifti(path, header_path, _nifti_header(start, header_path), notes)
    _check_file_sizes(image)
    return image
