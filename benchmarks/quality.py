"""How often the gradient check and the motion estimate are right, on parts of real scans.

python benchmarks/quality.py [--seed N]
"""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import nibabel as nib
import numpy as np
from measure import SHARED, Targets, table
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dtifit_psd
from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.motion import Motion, estimate_motion
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.imaging.tissue import is_tissue
from dtifit_psd.notes import Notes
from dtifit_psd.qc.axes import CANDIDATES, judge_axes
from dtifit_psd.qc.continuity import Fibres

MOVED_BRAIN = "philips_bangalore"
BRAINS = [
    "canon_ortho", "canon_sag", MOVED_BRAIN, "philips_elition", "philips_vanderbilt",
    "prisma_ortho", "prisma_pitch", "siemens_sag_ap", "siemens_sag_ap_mosaic", "uih_ap",
]  # fmt: skip


class Series(NamedTuple):
    data: np.ndarray
    bvals: np.ndarray
    bvecs: np.ndarray
    affine: np.ndarray


def read(name: str) -> Series:
    folder = SHARED / "data" / name
    image, bvecs = nib.load(folder / "dwi.nii.gz"), np.loadtxt(folder / "dwi.bvec")
    bvecs[0] *= -1 if name == "canon_sag" else 1  # its table is wrong as converted
    data = image.get_fdata(dtype=np.float32)
    return Series(data, np.loadtxt(folder / "dwi.bval"), bvecs, image.affine)


def coarsened(scan: Series, *factors: int) -> Series:
    x, y, z = np.array(scan.data.shape[:3]) // factors
    blocks = scan.data[: x * factors[0], : y * factors[1], : z * factors[2]]
    blocks = blocks.reshape(x, factors[0], y, factors[1], z, factors[2], -1)
    affine = scan.affine @ np.diag([*factors, 1])
    return scan._replace(data=blocks.mean(axis=(1, 3, 5)), affine=affine)


def parts(scan: Series, rng: np.random.Generator) -> Iterator[tuple[str, Series]]:
    shape = np.array(scan.data.shape[:3])
    for slices in (1, 2, 4, 8):
        first = int(rng.uniform(0.2, 0.8) * (shape[2] - slices))
        yield f"Slab of {slices}", scan._replace(data=scan.data[:, :, first : first + slices])
    first = int(rng.uniform(0.2, 0.5) * shape[2])
    yield "Two slices, 6 apart", scan._replace(data=scan.data[:, :, [first, first + 6]])
    box = (slice(at, at + 16) for at in (rng.uniform(0.3, 0.7, 3) * (shape - 16)).astype(int))
    yield "Box of 16 voxels a side", scan._replace(data=scan.data[*box])
    yield "Voxels twice as wide", coarsened(scan, 2, 2, 2)
    yield "Voxels three times as wide", coarsened(scan, 3, 3, 3)
    yield "Slices three times as thick", coarsened(scan, 1, 1, 3)


def verdicts_on_every_table(scan: Series) -> Counter[str]:
    """A wrong table turns each fitted direction and nothing else, so one fit serves all 24."""
    brightness = scan.data[..., scan.bvals > 50].mean(axis=-1)
    tissue = is_tissue(brightness.ravel()).reshape(brightness.shape)
    fit = dtifit_psd.fit(scan.data, scan.bvals, scan.bvecs, tissue, solver="none")
    grid, counts = Grid(tissue.shape, scan.affine, True), Counter[str]()
    index = np.ravel_multi_index(np.nonzero(tissue), tissue.shape, order="F")
    for number, planted in enumerate(CANDIDATES):
        fibres = Fibres(grid, index, fit.fa[tissue], planted @ fit.evecs[tissue][..., 0].T)
        found = judge_axes(fibres, np.eye(3))
        true_verdict, false_verdict = ("wrong", "ok") if number else ("ok", "wrong")
        misled = found.transform is not None and abs(np.trace(found.transform @ planted)) != 3
        counts[true_verdict] += found.verdict == true_verdict
        counts["false"] += found.verdict == false_verdict or misled
    return counts


def motion_of(scan: Series) -> Motion | None:
    raw = RawTable(scan.bvals, scan.bvecs)
    gradients = interpret(raw, len(scan.bvals), TableOptions(), Notes())
    series = CoarseSeries(Grid(scan.data.shape[:3], scan.affine, True), len(gradients.used))
    for row, volume in enumerate(gradients.used):
        series.add(row, scan.data[..., volume].ravel(order="F"))
    series.normalise(1, 0)
    return estimate_motion(series, gradients)


def is_flagged(scan: Series) -> bool:
    motion = motion_of(scan)
    return motion is not None and motion.moved.size > 0


def movements(scan: Series) -> Iterator[tuple[str, Series]]:
    count, sizes = len(scan.bvals), np.linalg.norm(scan.affine[:3, :3], axis=0)
    for which, volumes in (("one volume", [6]), ("half the volumes", range(count // 2, count))):
        for axis in range(3):
            shifted, turned = scan.data.copy("F"), scan.data.copy("F")
            shifted[..., volumes] = np.roll(shifted[..., volumes], 1, axis)
            turn = Rotation.from_rotvec(3 * np.eye(3)[axis], degrees=True).as_matrix()
            turn = turn * sizes / sizes[:, None]
            for volume in volumes:
                image = scan.data[..., volume]
                centre = np.array(ndimage.center_of_mass(image))
                offset = centre - turn @ centre
                turned[..., volume] = ndimage.affine_transform(image, turn, offset, order=1)
            yield f"One voxel, in {which}", scan._replace(data=shifted)
            yield f"3°, in {which}", scan._replace(data=turned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="for the places of slabs and boxes")
    rng = np.random.default_rng(parser.parse_args().seed)
    warnings.simplefilter("ignore", dtifit_psd.InputWarning)
    axes: dict[str, Counter[str]] = defaultdict(Counter)
    flagged: dict[str, list[bool]] = defaultdict(list)
    for name in BRAINS:
        scan = read(name)
        pieces = list(parts(scan, rng))
        for kind, part in pieces:
            axes[kind].update(verdicts_on_every_table(part))
        if name != MOVED_BRAIN:
            flagged["None, whole scans"].append(is_flagged(scan))
            flagged["None, the parts above"] += [is_flagged(part) for _, part in pieces]
            for kind, moved in movements(scan):
                flagged[kind].append(is_flagged(moved))

    rows: list[list[object]] = [
        [kind, f"{n['ok']} of {len(BRAINS)}", f"{n['wrong'] / 23 / len(BRAINS):.0%}", n["false"]]
        for kind, n in axes.items()
    ]
    print(table(["Part", "Right tables confirmed", "Wrong tables caught", "False verdicts"], rows))
    rows = [[kind, f"{sum(flags)} of {len(flags)}"] for kind, flags in flagged.items()]
    print(table(["Planted movement", "Verdict changed"], rows))
    targets = Targets()
    targets.at_most("False verdicts on the axes", sum(n["false"] for n in axes.values()), 0)
    targets.at_most("Still heads taken to have moved", sum(flagged["None, whole scans"]), 0)
    print(targets)


if __name__ == "__main__":
    main()
