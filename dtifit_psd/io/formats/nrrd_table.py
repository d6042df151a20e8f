"""The gradient table in an NRRD's DWMRI_ keys, by NA-MIC's convention."""

import re
from pathlib import Path

import numpy as np

from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.formats.common import corrupt
from dtifit_psd.io.image import MAX_VOLUMES
from dtifit_psd.io.tables import b_matrices
from dtifit_psd.notes import Notes

ENTRY = re.compile(r"DWMRI_(gradient|B-matrix|NEX)_([0-9]{1,9})", re.I)
COMPONENTS = {"gradient": 3, "b-matrix": 6, "nex": 1}
SAME_B = 0.05  # relative
LARGEST_FRACTION = 20  # a b-matrix with a greater trace is in s/mm², not a fraction of the b-value


def has_table(pairs: dict[str, str]) -> bool:
    return any(map(ENTRY.fullmatch, pairs))


def _numbers(key: str, text: str, count: int, path: Path) -> list[float]:
    try:
        numbers = [float(word) for word in text.split()]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise corrupt(path, f"{key} is {text[:40]!r}")
    return numbers


def _rows(pairs: dict[str, str], path: Path) -> np.ndarray:
    """One gradient or b-matrix for each volume. DWMRI_NEX_n says how often entry n is repeated."""
    entries: dict[int, list[float]] = {}
    repeats: dict[int, list[float]] = {}
    for key, text in pairs.items():
        if entry := ENTRY.fullmatch(key):
            kind, number = entry[1].lower(), int(entry[2])
            found = repeats if kind == "nex" else entries
            found[number] = _numbers(key, text, COMPONENTS[kind], path)
    for number, (count,) in repeats.items():
        if number not in entries or not 1 <= count <= MAX_VOLUMES - number or count % 1:
            raise corrupt(path, f"DWMRI_NEX_{number:04} is {count:g}")
    rows: list[list[float]] = []
    for number in sorted(entries):
        if number > len(rows):
            raise corrupt(path, f"volume {len(rows)} has no DWMRI_gradient")
        if number < len(rows) and rows[number] != entries[number]:
            raise corrupt(path, f"a DWMRI_NEX covers volume {number}, which has its own gradient")
        end = number + int(repeats.get(number, [1])[0])
        rows += [entries[number]] * (end - len(rows))
    if len({len(row) for row in rows}) != 1:
        raise corrupt(path, "it mixes gradients and b-matrices")
    return np.array(rows)


def _rotation(frame: np.ndarray, path: Path) -> np.ndarray:
    """From the measurement frame to the header's space. `frame` has a row for each of its axes."""
    if frame.shape == (3, 3):
        axes = frame.T / np.linalg.norm(frame, axis=1)
        if np.abs(axes.T @ axes - np.eye(3)).max() < 0.05:
            left, _, right = np.linalg.svd(axes)
            return left @ right
    raise corrupt(path, "its measurement frame is not three perpendicular axes")


@np.errstate(all="ignore")
def read_table(
    pairs: dict[str, str],
    frame: np.ndarray,
    to_ras: np.ndarray,
    affine: np.ndarray,
    path: Path,
    notes: Notes,
) -> RawTable:
    """Unit directions in the measurement frame, with b = DWMRI_b-value × length²."""
    name, rows = f"{path}'s table", _rows(pairs, path)
    stated = next((text for key, text in pairs.items() if key.lower() == "dwmri_b-value"), "")
    (nominal,) = _numbers("DWMRI_b-value", stated, 1, path)
    if rows.shape[1] == 3:
        fraction = (rows**2).sum(axis=1)
        directions = rows / np.sqrt(np.where(fraction > 0, fraction, 1))[:, None]
    else:
        fraction, directions, _ = b_matrices.decompose(rows, name)
        if fraction.max() > LARGEST_FRACTION:
            fraction = fraction / nominal
    if abs(fraction.max() - 1) > 2 * SAME_B:
        text = (
            f"its gradients' lengths make the largest b {nominal * fraction.max():.5g}, "
            f"where DWMRI_b-value is {nominal:g}. If that is meant to be the largest, every "
            f"diffusivity must be multiplied by {fraction.max():.3g}"
        )
        notes.about_table("nominal-b", name, text)
    to_bvec_frame = from_bvec_frame("world", affine).T @ to_ras @ _rotation(frame, path)
    return RawTable(nominal * fraction, directions.T, name, name, to_bvec_frame)
