"""The gradient table in an NRRD's DWMRI_ keys, by NA-MIC's convention."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dtifit_psd.gradients.frames import from_bvec_frame
from dtifit_psd.gradients.table import RawTable
from dtifit_psd.io.formats import dcm2niix
from dtifit_psd.io.formats.common import corrupt, unsupported
from dtifit_psd.io.image import MAX_VOLUMES
from dtifit_psd.io.tables import b_matrices
from dtifit_psd.notes import Notes

ENTRY = re.compile(r"DWMRI_(gradient|B-matrix|NEX)_([0-9]{1,9})", re.I)
SKIP = re.compile(r"DWMRI_skip_([0-9]{1,9})", re.I)
ISOTROPIC = re.compile(r"isotropic(?:\s+b\s*=(.*))?", re.I)  # a trace image, with any lower b
COMPONENTS = {"gradient": 3, "b-matrix": 6, "nex": 1}
SAME_B = 0.02  # relative; chosen, as the error in MD that may pass in silence
CROSS_TERMS = 0.1  # chosen: what imaging gradients may add to a b-matrix in s/mm²
LARGEST_FRACTION = 20  # chosen: a b-matrix of greater trace is in s/mm², not a fraction of b
MOST_SKEW = 0.05  # the cosine between two axes of a measurement frame; chosen
OWN_TABLE = "Give the table in files of its own"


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


def _skipped(pairs: dict[str, str]) -> tuple[int, ...]:
    """The volumes that Teem would leave out."""
    marks = ((SKIP.fullmatch(key), text.lower()) for key, text in pairs.items())
    true = ("1", "true", "t", "yes", "y", "on")
    return tuple(sorted({int(key[1]) for key, text in marks if key and text in true}))


def _trace_bvals(pairs: dict[str, str], nominal: float, path: Path) -> dict[int, float]:
    """By volume, for those whose gradient is the word "isotropic"."""
    return {
        int(entry[2]): _numbers(key, trace[1], 1, path)[0] if trace[1] else nominal
        for key, text in pairs.items()
        if (entry := ENTRY.fullmatch(key)) and (trace := ISOTROPIC.fullmatch(text))
    }


def _rows(pairs: dict[str, str], path: Path) -> np.ndarray:
    """One gradient or b-matrix for each volume. DWMRI_NEX_n says how often entry n is repeated."""
    entries: dict[int, list[float]] = {}
    repeats: dict[int, list[float]] = {}
    for key, text in pairs.items():
        if entry := ENTRY.fullmatch(key):
            kind, number = entry[1].lower(), int(entry[2])
            found = repeats if kind == "nex" else entries
            text = "0 0 0" if ISOTROPIC.fullmatch(text) else text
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
        raise unsupported(path, "it mixes gradients and b-matrices", OWN_TABLE)
    return np.array(rows)


def _rotation(axes: np.ndarray, path: Path) -> np.ndarray:
    """The orthogonal matrix that the frame's columns stand for."""
    axes = axes / np.linalg.norm(axes, axis=0)
    if not np.abs(axes.T @ axes - np.eye(3)).max() < MOST_SKEW:
        raise unsupported(path, "its measurement frame is skewed", OWN_TABLE)
    left, _, right = np.linalg.svd(axes)
    return left @ right


@np.errstate(all="ignore")
def read_table(
    pairs: dict[str, str],
    frame: np.ndarray,
    to_ras: np.ndarray,
    affine: np.ndarray,
    path: Path,
    notes: Notes,
    comments: Sequence[str] = (),
) -> RawTable:
    """Unit directions in the measurement frame, with b = DWMRI_b-value × length²."""
    name, rows = f"{path}'s table", _rows(pairs, path)
    stated = next((text for key, text in pairs.items() if key.lower() == "dwmri_b-value"), "")
    (nominal,) = _numbers("DWMRI_b-value", stated, 1, path)
    tolerance = SAME_B
    if rows.shape[1] == 3:
        fraction = (rows**2).sum(axis=1)
        directions = rows / np.sqrt(np.where(fraction > 0, fraction, 1))[:, None]
    else:
        fraction, directions, _ = b_matrices.decompose(rows, name)
        if fraction.max() > LARGEST_FRACTION:
            fraction, tolerance = fraction / nominal, CROSS_TERMS
    for volume, b in _trace_bvals(pairs, nominal, path).items():
        fraction[volume] = b / np.float64(nominal)
    if abs(fraction.max() - 1) > tolerance:
        text = (
            f"its gradients' lengths make the largest b {nominal * fraction.max():.5g}, "
            f"where DWMRI_b-value is {nominal:g}. If that is meant to be the largest, every "
            f"diffusivity must be multiplied by {fraction.max():.3g}"
        )
        notes.about_table("nominal-b", name, text)
    if frame.shape != (3, 3):
        raise corrupt(path, "its measurement frame is not three axes")
    axes = to_ras @ frame.T
    if dcm2niix.is_writer(comments, axes, affine):
        axes = dcm2niix.true_frame(axes)
        notes.repair(f"{name}: read as FSL's bvecs, as dcm2niix writes it", warn=False)
    skipped = tuple(volume for volume in _skipped(pairs) if volume < len(rows))
    to_bvec_frame = from_bvec_frame("world", affine).T @ _rotation(axes, path)
    return RawTable(nominal * fraction, directions.T, name, name, to_bvec_frame, skipped)
