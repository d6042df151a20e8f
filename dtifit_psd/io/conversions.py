"""Recognise files that cannot be read as they are, and give the command that converts each."""

import re
import shlex
from pathlib import Path

from dtifit_psd.io.files import split_image_name

TO_NIFTI = "`mrconvert {file} {stem}.nii.gz`"
# A pattern for the start of the content, and what to say. Paths are filled in, quoted for a shell.
SIGNATURES = {
    rb".{128}DICM": "a DICOM file. Convert its series: `dcm2niix -z y -o . {folder}`.",
    rb"PK\x03\x04": "a zip archive. Unpack it first: `unzip {file}`.",
    rb".{257}ustar": "a tar archive. Unpack it first: `tar -xf {file}`.",
    rb"\xfd7zXZ\0": "xz-compressed. Decompress it first: `xz -dc {file} > {stem}_plain.nii`.",
    rb"# === DATA DESCRIPTION FILE": "a Philips PAR file. Convert it: `dcm2niix -z y -o . {file}`.",
    rb"\0\0\0\x01(?:\0\0..){4}\0\0\0[\0-\x04]": f"a FreeSurfer image. Convert it: {TO_NIFTI}.",
    rb"CDF[\x01\x02]": "a MINC image. Convert it: `mnc2nii {file} {stem}.nii`.",
    rb"ObjectType *= *Image": "a MetaImage. Convert it: `c4d {file} -o {stem}.nii.gz`.",
    rb"\s*type *= *\w+-attribute": "an AFNI image. Convert it: "
    "`3dAFNItoNIFTI -prefix {stem}.nii.gz {file}`.",
    rb"(?:\xff\xfe|\xfe\xff\0)(?:N\0R\0R\0D|m\0r\0t\0r)": "a header in UTF-16, with a "
    "byte-order mark. Save it as UTF-8.",
    rb"\Z": "the file is empty. Copy or convert it again.",
}
# Formats whose content has no signature of its own, by the end of the name.
SUFFIXES = {
    r"\.rec": "Philips voxels. Convert the pair: `dcm2niix -z y -o . {file}`.",
    r"\.mnc": SIGNATURES[rb"CDF[\x01\x02]"],
    r"\.brik(\.gz)?": SIGNATURES[rb"\s*type *= *\w+-attribute"],
    r"\.(dcm|ima)": SIGNATURES[rb".{128}DICM"],
    r"\.(raw|dat)(\.gz)?": "voxels without their header. Give the .nhdr or .mih beside them.",
}
UNKNOWN = "not a NIfTI image, an MRtrix image or an NRRD, or truncated. Give one of those."


def quoted(path: Path | str) -> str:
    """The path as one word of a shell command, which no program takes for an option."""
    text = str(path)
    return shlex.quote("./" + text if text.startswith("-") else text)


def with_paths(advice: str, path: Path) -> str:
    """Fill in {file}, its {folder} and its {stem}, which is the path without a suffix."""
    stem = path.with_name(split_image_name(path)[0]) if path.name else path
    return advice.format(file=quoted(path), folder=quoted(path.parent), stem=quoted(stem))


def explain_other_format(path: Path, start: bytes) -> str:
    """What the file is, and what to do about it. `start` is the beginning of its content."""
    by_content = [text for magic, text in SIGNATURES.items() if re.match(magic, start, re.S)]
    by_name = [text for end, text in SUFFIXES.items() if re.search(end + "$", path.name, re.I)]
    return with_paths([*by_content, *by_name, UNKNOWN][0], path)
