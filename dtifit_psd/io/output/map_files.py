"""Write a map from its in-mask values, one volume at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from dtifit_psd.io.compression import CODECS
from dtifit_psd.io.image import Image
from dtifit_psd.io.output.headers import nifti_header, nrrd_header
from dtifit_psd.io.output.storage import Storage

PIECE = 1 << 18  # bytes compressed at a time, so that the output stays in cache


def _is_nrrd(name: str, storage: Storage) -> bool:
    return name == "tensor" and storage.tensor_format == "nrrd"


def map_suffixes(name: str, storage: Storage) -> list[str]:
    """The ending of each file that the map `name` is stored in."""
    if _is_nrrd(name, storage):
        return [".nrrd"]
    suffixes = [".hdr", ".img"] if storage.pair else [".nii"]
    return [f"{suffix}.{storage.codec}" if storage.compress else suffix for suffix in suffixes]


def _volumes(rows: np.ndarray, index: np.ndarray | None, size: int) -> Iterator[memoryview]:
    volume = np.zeros(size, rows.dtype)
    for row in rows:
        if index is None:
            volume[:] = np.where(np.isnan(row), 0, row)
        else:
            volume[index] = row
        yield volume.view(np.uint8).data


def _write(
    path: Path, parts: Iterable[bytes | memoryview], codec: str | None, plain: bytes = b""
) -> None:
    with open(path, "wb") as file:
        file.write(plain)
        if codec is None:
            file.writelines(parts)
            return
        deflater = CODECS[codec].compressor()
        for part in parts:
            for start in range(0, len(part), PIECE):
                file.write(deflater.compress(part[start : start + PIECE]))
        file.write(deflater.flush())


def write_map(
    paths: list[Path],
    name: str,
    rows: np.ndarray,
    index: np.ndarray | None,
    like: Image,
    storage: Storage,
) -> None:
    """Write `rows` (components, voxels) to `paths`, which go with `map_suffixes`.

    Without an `index` they cover the whole grid, and NaN is written as zero.
    """
    if _is_nrrd(name, storage):
        field = np.zeros((like.grid.size, 6), "<f4")
        field[index] = rows.T
        text = nrrd_header(like.grid, storage.compress)
        voxels = field.ravel().view(np.uint8).data
        _write(paths[0], [voxels], "gz" if storage.compress else None, plain=text)
        return
    header = nifti_header(name, rows, like, storage)
    head, volumes = [header.binaryblock + bytes(4)], _volumes(rows, index, like.grid.size)
    contents: list[Iterable[bytes | memoryview]]
    contents = [head, volumes] if storage.pair else [chain(head, volumes)]
    for path, parts in zip(paths, contents, strict=True):
        _write(path, parts, storage.codec if storage.compress else None)
