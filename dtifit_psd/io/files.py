"""Open an input file, compressed or not, or say plainly why it cannot be read."""

import io
import os
from codecs import BOM_UTF8
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from dtifit_psd.errors import InputError
from dtifit_psd.io.compression import CODECS, DamagedStream, Inflater, codec_of

MRTRIX_MAGIC, NRRD_MAGIC = b"mrtrix image", b"NRRD"
COMPRESSED = tuple(f".{suffix}" for suffix in CODECS)
NIFTI_SUFFIXES = tuple(kind + end for kind in (".nii", ".hdr", ".img") for end in (*COMPRESSED, ""))
IMAGE_SUFFIXES = (*NIFTI_SUFFIXES, ".mif.gz", ".mif", ".mih", ".nrrd", ".nhdr")
POINTERS = {
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run `git lfs pull`.",
    b"/annex/objects/": "a git-annex pointer, not the data. Run `datalad get` or `git annex get`.",
}


def split_image_name(path: Path) -> tuple[str, str]:
    """The name's stem and image suffix: ("dwi", ".nii.gz")."""
    for suffix in IMAGE_SUFFIXES:
        if path.name.lower().endswith(suffix):
            return path.name[: -len(suffix)], path.name[-len(suffix) :]
    return path.stem, path.suffix


def _explain(path: Path, error: OSError) -> str:
    if isinstance(error, IsADirectoryError):
        from shlex import quote

        return (
            "a folder, not a file. Name the file; or, if it holds DICOM, convert it first: "
            f"`dcm2niix -z y -o . {quote(os.path.abspath(path))}`."
        )
    if isinstance(error, FileNotFoundError) and path.is_symlink():
        target = os.readlink(path)
        if "annex/objects" in target:
            return "a git-annex link whose content is absent. Run `datalad get` or `git annex get`."
        return f"a dangling link to {target}. Restore that file, or correct the link."
    if isinstance(error, FileNotFoundError):
        return "no such file. Check the path."
    return f"cannot be read: {error.strerror or error}. Check the file and its permissions."


@contextmanager
def open_stored(path: Path) -> Iterator[io.BufferedReader]:
    """The file's bytes as they are stored. Any failure to read them becomes an InputError."""
    try:
        with open(path, "rb") as file:
            for signature, explanation in POINTERS.items():
                if file.peek(32).startswith(signature):
                    raise InputError(f"{path}: {explanation}")
            yield file
    except DamagedStream as error:
        raise InputError(f"{path}: {error}. Copy or download it again.") from error
    except OSError as error:
        raise InputError(f"{path}: {_explain(path, error)}") from error


@contextmanager
def open_input(path: Path) -> Iterator[BinaryIO]:
    """The file's content. Compression is told by the content, not by the name."""
    with open_stored(path) as file:
        codec = codec_of(file.peek(32))
        yield cast(BinaryIO, Inflater(file, CODECS[codec])) if codec else file


def compression_of(path: Path) -> str | None:
    """The key in CODECS of the file's compression, if it has any."""
    with open_stored(path) as file:
        return codec_of(file.peek(32))


def stored_size(path: Path) -> int:
    """In bytes, as the file is stored, compressed or not."""
    with open_stored(path) as file:
        return os.fstat(file.fileno()).st_size


def skip(stream: BinaryIO, count: int) -> int:
    """Read past `count` bytes, or to the end. Returns how many there were."""
    scratch, left = memoryview(bytearray(min(count, 1 << 18))), count
    while left and (read := stream.readinto(scratch[:left])):  # type: ignore[attr-defined]
        left -= read
    return count - left


def is_compressed(stream: BinaryIO) -> bool:
    """For a stream from `open_input`."""
    return not isinstance(stream, io.BufferedReader)


def looks_like_image(start: bytes) -> bool:
    """Whether content begins as an image does: for NIfTI, with the size of its header."""
    if start.removeprefix(BOM_UTF8).startswith((MRTRIX_MAGIC, NRRD_MAGIC + b"000")):
        return True
    sizes = int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")
    return len(start) >= 348 and bool({348, 540} & set(sizes))
