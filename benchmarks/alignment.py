"""Measure --align: python benchmarks/alignment.py PART [FOLDER...]

planted  Known motion, in scans that planting.py writes, or in the folders given.
         --peers adds DIPY's motion_correction and MRtrix3's mrregister.
real     The public scans, by their leave-one-out error at equal smoothing.
speed    Time beside MRtrix3's fit, its growth with the scan's size, and memory.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import scans
from measure import SHARED, Targets, hardware, interleaved, peak_megabytes, table
from planting import plant
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dtifit_psd
from dtifit_psd.alignment.correction import turned_table
from dtifit_psd.alignment.poses import Poses, homogeneous, scaling
from dtifit_psd.gradients.directions import outer_products
from dtifit_psd.gradients.table import GradientTable, interpret
from dtifit_psd.imaging.resampling import Warp, resample
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import Phantom
from dtifit_psd.pipeline.scan import Scan

# The source, the severity, the number of directions and the SNR.
PLANTED = (
    ("prisma_ortho", 1, 20, 30),
    ("prisma_pitch", 3, 6, 20),
    ("philips_vanderbilt", 2, 12, 15),
    ("philips_elition", 2, 32, 20),
    ("uih_ap", 1, 16, 30),
    ("canon_ortho", 3, 30, 10),
)
# The leave-one-out error that may be left, after over before: in the rim, and inside.
REAL = {
    "philips_bangalore": (0.32, 0.41),
    "siemens_sag_ap": (0.65, 0.87),
    "canon_ortho": (0.74, 0.91),
    "philips_elition": (0.66, 0.93),
    "prisma_ortho": (0.92, 0.99),
    "xa30_ap": (1, 1),
    "canon61_sag_all": (1, 1),
    "uih_ap": (1, 1),
    "muscle_calf": (1, 1),
}


def aligned(path: Path, **options: object) -> tuple[dtifit_psd.FitResult, Poses | None]:
    """The fit, and the poses if they were applied."""
    tables = path.with_name("dwi.bval"), path.with_name("dwi.bvec")
    fit = dtifit_psd.fit(path, *tables, align=True, jobs=2, **options)
    found = fit.origin.source.scan.alignment
    return fit, found.poses if found.outcome == "corrected" else None


class Planted:
    def __init__(self, folder: Path) -> None:
        self.folder, self.image = folder, nib.load(folder / "dwi.nii.gz")
        self.truth, self.mask = (
            np.load(folder / "truth.npz"),
            nib.load(folder / "mask.nii.gz").get_fdata() > 0,
        )
        size = np.array(self.image.header.get_zooms()[:3], float)
        self.to_mm = scaling(size, -size * (np.array(self.mask.shape) - 1) / 2)
        self.voxels = homogeneous(np.argwhere(self.mask)[::20].T.astype(float))
        self.points = (scaling(size) @ self.voxels)[:3]
        centred = self.to_mm @ self.voxels
        self.displacements = self.truth["maps"] @ centred - centred[:3]
        self.bvals, self.bvecs = np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec").T

    def left(self, displacements: np.ndarray | float) -> float:
        return float(np.linalg.norm(displacements - self.displacements, axis=1).mean())

    def left_by_affines(self, world: np.ndarray) -> float:
        """`world` (volumes, 4, 4) takes a point of the first volume to each, in world axes."""
        voxel = np.linalg.inv(self.image.affine) @ world @ self.image.affine
        return self.left((self.to_mm @ (voxel - np.eye(4)) @ self.voxels)[:, :3])

    def tensor_errors(self, found: dtifit_psd.FitResult) -> float:
        """Ours over that left by the true transforms, with SciPy's splines, away from the ends."""
        maps = [np.vstack([each, [0, 0, 0, 1]]) for each in self.truth["maps"]]
        volumes = [
            ndimage.affine_transform(
                volume, np.linalg.inv(self.to_mm) @ each @ self.to_mm, mode="reflect"
            ).clip(0)
            * np.linalg.det(each)
            for volume, each in zip(np.moveaxis(self.image.get_fdata(), 3, 0), maps, strict=True)
        ]
        flip = np.array([-np.sign(np.linalg.det(self.image.affine)), 1, 1])
        turned = flip * np.einsum("nji,nj->ni", self.truth["turns"], flip * self.bvecs)
        best = dtifit_psd.fit(np.stack(volumes, -1), self.bvals, turned, self.mask)
        truth = dtifit_psd.fit(self.folder / "clean.nii.gz", self.bvals, self.bvecs, self.mask)
        judged = ndimage.binary_erosion(self.mask)
        judged[:, :, :3] = judged[:, :, -3:] = False
        ours, ideal = (
            np.linalg.norm((f.tensor - truth.tensor)[judged], axis=(1, 2)).mean()
            for f in (found, best)
        )
        return float(ours / ideal)

    def by_dipy(self) -> float:
        from dipy.align import motion_correction
        from dipy.core.gradients import gradient_table

        gtab = gradient_table(self.bvals, bvecs=self.bvecs)
        return self.left_by_affines(np.moveaxis(motion_correction(self.image, gtab)[1], 2, 0))

    def by_mrregister(self, work: Path) -> float:
        """Affinely, to the first volume. Its only metric is the squared difference, so each volume
        is first given the reference's mean."""
        data, affines = self.image.get_fdata(), [np.eye(4)]
        for n in range(len(self.bvals)):
            volume = data[..., n] * data[..., 0].mean() / data[..., n].mean()
            nib.Nifti1Image(volume, self.image.affine).to_filename(work / f"{min(n, 1)}.nii")
            if n:
                words = [
                    "mrregister",
                    "1.nii",
                    "0.nii",
                    "-type",
                    "rigid_affine",
                    "-affine",
                    "a.txt",
                ]
                subprocess.run([*words, "-force", "-quiet"], cwd=work, check=True)
                affines.append(np.loadtxt(work / "a.txt"))
        return self.left_by_affines(np.array(affines))


def planted(folders: list[Path], peers: bool, work: Path, targets: Targets) -> None:
    folders = folders or [
        plant(SHARED / "data" / name, work / name, seed, *case)
        for seed, (name, *case) in enumerate(PLANTED)
    ]
    rows = []
    for case in map(Planted, folders):
        started = time.perf_counter()
        fit, poses = aligned(case.folder / "dwi.nii.gz", mask=case.mask)
        seconds, still = time.perf_counter() - started, aligned(case.folder / "still.nii.gz")[1]
        left = case.left(poses.displacements(case.points) if poses else 0)
        moved = np.linalg.norm(still.displacements(case.points), axis=1).mean() if still else 0
        row = [case.left(0), left, moved, case.tensor_errors(fit), seconds]
        for peer in (case.by_dipy, lambda case=case: case.by_mrregister(work)) if peers else ():
            started = time.perf_counter()
            row += [peer(), time.perf_counter() - started]
        rows.append(row)
    header = ["Scan", "Planted, mm", "Left", "Still twin", "Tensor error", "s"]
    header += ["DIPY", "s", "mrregister", "s"] * peers
    cells = [[f.name, *(f"{x:.2f}" for x in row)] for f, row in zip(folders, rows, strict=True)]
    print(table(header, cells))
    targets.at_most("The most left, mm", max(row[1] for row in rows), 0.45)
    targets.at_most("A still twin's largest movement, mm", max(row[2] for row in rows), 0.15)
    targets.at_most("Tensor error over the true transforms'", np.mean([r[3] for r in rows]), 1.12)


class Oblique:
    """A scan resampled once, by `poses` and then a turn that takes every voxel off the grid."""

    def __init__(self, fit: dtifit_psd.FitResult, data: np.ndarray, poses: Poses) -> None:
        scan = fit.origin.source.scan
        size, centre = scan.image.grid.voxel_size, scan.alignment.anatomy.centre
        turn = np.eye(4)
        turn[:3, :3] = Rotation.from_rotvec([2, 2, 2], degrees=True).as_matrix()
        turn = scaling(1, centre) @ turn @ scaling(1, -centre)
        volumes = np.ascontiguousarray(data.T, np.float32)
        forms = poses._replace(movements=poses.movements @ turn).forms(scaling(size))
        for volume, each in zip(volumes, forms, strict=True):
            resample(volume, Warp(each))
        self.signal = volumes.T.clip(0)
        self.table = turned_table(interpret_raw(scan), poses, scan.image.grid)

    def fit(self, mask: object) -> dtifit_psd.FitResult:
        return dtifit_psd.fit(self.signal, self.table.bvals, self.table.bvecs, mask)

    def held_out_error(self, where: np.ndarray) -> float:
        """Of each sample of the largest shell, against the tensor fit of the others."""
        shell = max(self.table.weighted_shells, key=len).volumes
        signal, design = self.signal[where][:, shell], outer_products(self.table.bvecs[shell])
        logs = np.log(np.maximum(signal, 0.1 * signal.mean(axis=1, keepdims=True) + 1e-9))
        hat = design @ np.linalg.pinv(design)
        predicted = np.exp(logs - (logs - logs @ hat) / (1 - hat.diagonal()))
        return float(np.sqrt(np.mean((signal - predicted) ** 2, axis=1)).mean())


def interpret_raw(scan: Scan) -> GradientTable:
    return interpret(scan.raw_table, scan.table.volumes, scan.inputs.table, Notes())


def real(targets: Targets) -> None:
    rows = []
    for name, limits in REAL.items():
        path = SHARED / "data" / name / "dwi.nii.gz"
        fit, poses = aligned(path, mask="auto")
        poses, data = poses or fit.origin.source.scan.alignment.poses, nib.load(path).get_fdata()
        at_rest = Poses(np.tile(np.eye(4), (data.shape[3], 1, 1)), 0 * poses.fields, 0)
        before, after = Oblique(fit, data, at_rest), Oblique(fit, data, poses)
        whole = np.isfinite(before.signal + after.signal).all(axis=3)
        brain = after.fit("auto").mask
        inside = ndimage.binary_erosion(brain, iterations=2, border_value=1)
        regions = brain & ~inside & whole, inside & whole
        ratios = [after.held_out_error(where) / before.held_out_error(where) for where in regions]
        fa = [scan.fit(brain).fa for scan in (before, after)]
        tracts = ndimage.binary_erosion(inside, iterations=2) & whole & (fa[0] + fa[1] > 1.2)
        rim = " to ".join(f"{each[regions[0]].mean():.2f}" for each in fa)
        change = (fa[1] - fa[0])[tracts].mean() if "muscle" not in name else np.nan
        found = f"{fit.alignment['mean_displacement_mm']:.1f}"
        rows.append([name, found, *(f"{r:.2f}" for r in ratios), rim, f"{change:+.3f}"])
        targets.at_most(
            f"{name}: error over its limit", max(np.divide(np.round(ratios, 2), limits)), 1
        )
    print(table(["Scan", "Found, mm", "Rim", "Inside", "Rim FA", "FA of tracts"], rows))
    clinical = SHARED / "data" / "philips_bangalore"
    fit = aligned(clinical / "dwi.nii.gz", mask=clinical / "mask.nii.gz")[0]
    constrained = dtifit_psd.Status.CONSTRAINED.is_set(fit.status).sum()
    targets.at_most("philips_bangalore: constrained voxels", constrained, 250)
    targets.at_most("Two sagittal scans: FA's difference, after over before", twins(), 1)


def twins() -> float:
    """Two scans of one head, each registered to the other by its reference and resampled alike."""
    from dipy.align import affine_registration

    paths = [SHARED / "data" / f"siemens_sag_ap{end}/dwi.nii.gz" for end in ("", "_mosaic")]
    first, second = (nib.load(path).slicer[..., 0] for path in paths)
    world = affine_registration(
        second, first, pipeline=["translation", "rigid"], level_iters=[50, 20, 5]
    )[1]
    to_second = np.linalg.inv(second.affine) @ world @ first.affine
    differences = []
    for align in (False, True):
        fits = [dtifit_psd.fit(path, mask="auto", align=align) for path in paths]
        # A blur of both, far wider than any interpolation's, makes the smoothing equal.
        maps = [ndimage.gaussian_filter(fit.fa, 1) for fit in fits]
        other = ndimage.affine_transform(maps[1], to_second, order=1)
        differences.append(np.abs(maps[0] - other)[fits[0].mask].mean())
    return differences[1] / differences[0]


def speed(work: Path, targets: Targets) -> None:
    folder = scans.scan_folder("clinical", work)
    dwi = folder / "dwi.nii.gz"
    commands = {
        "ours": scans.ours(folder, dwi, work, "--align"),
        "mrtrix": scans.mrtrix(folder, dwi, work),
    }
    took = interleaved(commands, 7)
    print(f"Clinical: {took['ours']:.2f} s aligned, and MRtrix3 {took['mrtrix']:.2f} s unaligned")
    targets.at_most("Clinical: time over MRtrix3's fit", took["ours"] / took["mrtrix"], 1.5)
    sizes = {
        "base": ((64, 64, 40), 30),
        "voxels": ((138, 138, 86), 30),
        "volumes": ((64, 64, 40), 309),
    }
    for name, (shape, directions) in sizes.items():
        Phantom(shape, {0: 1, 1000: directions}, snr=20, motion=1).write(work / name)
    took = interleaved(
        {n: scans.ours(work / n, work / n / "dwi.nii.gz", work, "--align") for n in sizes}, 3
    )
    for name in ("voxels", "volumes"):
        targets.at_most(f"Time at ten times the {name}", took[name] / took["base"], 10)
    hcp = work / "hcp"
    replace(scans.STAND_INS["hcp"], motion=1).write(hcp)
    command, started = scans.ours(hcp, hcp / "dwi.nii.gz", work, "--align"), time.perf_counter()
    targets.at_most("hcp: GB", peak_megabytes(command) / 1000, 6)
    print(f"hcp: {time.perf_counter() - started:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["planted", "real", "speed"])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--peers", action="store_true")
    given, targets = parser.parse_args(), Targets()
    print(hardware())
    with tempfile.TemporaryDirectory() as work, warnings.catch_warnings(action="ignore"):
        if given.part == "planted":
            planted(given.folders, given.peers, Path(work), targets)
        elif given.part == "real":
            real(targets)
        else:
            speed(Path(work), targets)
    print(targets)


if __name__ == "__main__":
    main()
