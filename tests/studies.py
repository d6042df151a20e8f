"""Small BIDS datasets for the tests of `batch`."""

import csv
import json
import shutil

import numpy as np
from support import SAMPLE, save, signal_of

from dtifit_psd.phantom import gradient_scheme

AXIS = np.array([2, 3, 6]) / 7
TENSOR = 0.4e-3 * np.eye(3) + 1.1e-3 * np.outer(AXIS, AXIS)
BVALS, DIRECTIONS = gradient_scheme({0: 2, 1000: 12})
LAS = np.diag([-2.0, 2, 2, 1])


def add_scan(root, stem, tables=True, mask=None, source=SAMPLE):
    """`stem` is a path without its suffix, such as sub-01/dwi/sub-01."""
    (root / stem).parent.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text(
        json.dumps({"Name": "x", "BIDSVersion": "1.9.0"})
    )
    for ending in (".nii.gz", ".bval", ".bvec")[: 3 if tables else 1]:
        shutil.copy(source / f"dwi{ending}", root / f"{stem}_dwi{ending}")
    if mask:
        shutil.copy(source / "mask.nii.gz", (root / stem).with_name(f"{mask}_mask.nii.gz"))


def uniform_signal(bvals=BVALS, directions=DIRECTIONS):
    """A small image with TENSOR in every voxel."""
    return (signal_of(TENSOR, bvals, directions) * np.ones((5, 4, 3, 1))).astype(np.float32)


def add_image(root, stem, data, bvals=None, bvecs=None, affine=LAS):
    (root / stem).parent.mkdir(parents=True, exist_ok=True)
    save(root / f"{stem}_dwi.nii.gz", data, affine)
    if bvals is not None:
        np.savetxt(root / f"{stem}_dwi.bval", [bvals], "%g")
        np.savetxt(root / f"{stem}_dwi.bvec", np.transpose(bvecs), "%.6f")


def make_study(root, count, source=SAMPLE):
    for n in range(count):
        add_scan(root, f"sub-{n:02}/dwi/sub-{n:02}", source=source)
    return root


def table(out):
    with open(out / "study.tsv", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def statuses(out):
    return [row["status"] for row in table(out)]


def records(out):
    return {path.name[:6]: path.stat().st_mtime_ns for path in out.glob("sub-*/dwi/*_fit.json")}
