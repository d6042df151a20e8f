"""Measure the correction from a reversed pair: python benchmarks/distortion.py PART

real     The two real pairs, by their weighted volumes, and against a gradient-echo field map.
planted  Known fields, on real references.
speed    The time that it adds to --align, on the clinical scan.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import scans
from measure import SHARED, Targets, hardware, interleaved, table
from scipy import ndimage
from scipy.spatial.transform import Rotation

import dtifit_psd
from dtifit_psd.phantom import rician

DATA = SHARED / "data"
PAIRS = {"xa30": 0.14, "uih": 0.095}  # the most by which their weighted images may differ
ECHO_SPACING, READOUT_TIME, PI = 2.46e-3, 0.0475693, 4096  # of xa30's field map and scan
# The source, the phase axis, the largest displacement in voxels, and the movement in degrees.
PLANTED = (
    ("prisma_ortho", 1, 4, 0),
    ("prisma_ortho", 0, 4, 2),
    ("philips_vanderbilt", 1, 2, 2),
    ("canon_ortho", 2, 4, 2),
    ("philips_mb2", 1, 4, 2),
    ("philips_bangalore", 0, 4, 2),
)


def difference(first: np.ndarray, second: np.ndarray, where: np.ndarray) -> float:
    """Relative to their mean, at equal gain."""
    first, second = (image[where] / image[where].mean() for image in (first, second))
    return float(np.linalg.norm(first - second) / np.linalg.norm((first + second) / 2))


def against_field_map(fit: dtifit_psd.FitResult) -> tuple[float, float, float]:
    """The correlation, the error in mm, and the slope. The shims differ, so quadratics go first."""
    measured = nib.load(DATA / "xa30_fieldmap/phasediff.nii.gz")
    magnitude = nib.load(DATA / "xa30_fieldmap/magnitude.nii.gz").get_fdata()
    magnitude = magnitude.reshape(*measured.shape[:3], -1)[..., 0]
    wave = magnitude * np.exp(1j * np.pi * measured.get_fdata() / PI)
    to_map = np.linalg.inv(measured.affine) @ fit.affine
    wave = ndimage.affine_transform(wave, to_map, output_shape=fit.fa.shape, order=1)
    brain = ndimage.binary_erosion(fit.mask) & (
        np.abs(wave) > 0.5 * np.median(np.abs(wave[fit.mask]))
    )
    mm_a_radian = -READOUT_TIME * np.linalg.norm(fit.affine[:3, 1]) / (2 * np.pi * ECHO_SPACING)
    x = np.column_stack([np.argwhere(brain) / 50, np.ones(brain.sum())])
    quadratics = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    ours, phase = fit.displacement[brain], np.angle(wave[brain] / wave[brain].mean())

    def detrended(values: np.ndarray) -> np.ndarray:
        return values - quadratics @ np.linalg.lstsq(quadratics, values)[0]

    truth = mm_a_radian * phase
    for _ in range(3):  # a whole turn is 60 mm, so our field decides only the number of turns
        truth -= (
            2 * np.pi * mm_a_radian * np.rint(detrended(truth - ours) / (2 * np.pi * mm_a_radian))
        )
    ours, truth = detrended(ours), detrended(truth)
    slope = ours @ truth / (truth @ truth)
    return np.corrcoef(ours, truth)[0, 1], np.sqrt(np.mean((ours - truth) ** 2)), slope


def real(targets: Targets) -> None:
    rows = []
    for name, limit in PAIRS.items():
        paths = [DATA / f"{name}_{way}/dwi.nii.gz" for way in ("ap", "pa")]
        both = dtifit_psd.fit(paths, mask="auto", align=True)
        bvals, brain = np.loadtxt(paths[0].with_suffix("").with_suffix(".bval")), both.mask
        halves = np.split(both.aligned, 2, axis=3), np.split(both.alignment["bvecs"], 2)
        brain = brain & (both.aligned > 0).all(axis=3)
        alone = [dtifit_psd.fit(path, align=True) for path in paths]
        means, fa = [], []
        for volumes, bvecs in (
            ([each.aligned for each in alone], [f.alignment["bvecs"] for f in alone]),
            halves,
        ):
            means.append(
                difference(*(each[..., bvals > 50].mean(axis=3) for each in volumes), brain)
            )
            # A blur far wider than any interpolation's makes the smoothing equal.
            smooth = (ndimage.gaussian_filter(each, (0.8, 0.8, 0.8, 0)) for each in volumes)
            maps = [
                dtifit_psd.fit(v, bvals, g, brain).fa for v, g in zip(smooth, bvecs, strict=True)
            ]
            fa.append(np.abs(maps[0] - maps[1])[brain].mean())
        rows.append([name, *(f"{before:.3f} to {after:.3f}" for before, after in (means, fa))])
        targets.at_most(
            f"{name}: weighted images' difference, %", 100 * means[1], round(100 * limit, 1)
        )
        targets.at_most(f"{name}: FA's difference, over that of --align", fa[1] / fa[0], 1)
        if name == "xa30":
            correlation, error, slope = against_field_map(both)
            print(f"Against the field map: r = {correlation:.3f}, slope {slope:.2f}")
            targets.at_most("1 - r against the field map", 1 - correlation, 0.05)
            targets.at_most("Error against the field map, mm", error, 0.4)
    print(table(["Pair", "Mean weighted images differ by", "FA differs by"], rows))


def planted_field(
    brain: np.ndarray, size: np.ndarray, axis: int, rng: np.random.Generator
) -> np.ndarray:
    """Peaks of both signs at the brain's surface, as above the sinuses. The largest is 1."""
    places = np.moveaxis(np.indices(brain.shape), 0, -1) * size
    surface = places[brain & ~ndimage.binary_erosion(brain)]
    field = np.zeros(brain.shape)
    for centre, sign in zip(rng.choice(surface, 5), (1, -1, 1, -1, 1), strict=True):
        width = rng.uniform(4.5, 6) * max(size[axis], 3)
        field += sign * np.exp(-((places - centre) ** 2).sum(axis=-1) / (2 * width**2))
    return field / np.abs(field).max()


def distorted(image: np.ndarray, field: np.ndarray, axis: int) -> np.ndarray:
    """Each eighth of a voxel's signal goes to its displaced place. `field` is in voxels."""
    count, fine = image.shape[axis], np.where(np.arange(3) == axis, 8, 1)
    signal, shift = (
        np.moveaxis(ndimage.zoom(each, fine, order=order, grid_mode=True, mode="nearest"), axis, -1)
        for each, order in ((image, 3), (field, 1))
    )
    sums = np.cumsum(np.pad(signal / 8, ((0, 0), (0, 0), (1, 0))), axis=-1)
    shift = ndimage.uniform_filter1d(np.pad(shift, ((0, 0), (0, 0), (0, 1)), "edge"), 2)
    faces, result = np.arange(8 * count + 1) / 8 + shift, np.empty((*sums.shape[:2], count))
    for column in np.ndindex(sums.shape[:2]):
        result[column] = np.diff(np.interp(np.arange(count + 1), faces[column], sums[column]))
    return np.moveaxis(result, -1, axis)


def planted_pair(name: str, axis: int, voxels: float, degrees: float) -> tuple:
    """The two references, the true displacement in mm, the brain, and the source image."""
    image, rng = nib.load(DATA / name / "dwi.nii.gz"), np.random.default_rng(axis)
    size, reference = (
        np.array(image.header.get_zooms()[:3]),
        np.asarray(image.dataobj[..., 0], float),
    )
    brain = dtifit_psd.fit(DATA / name / "dwi.nii.gz", mask="auto").mask
    field = voxels * planted_field(brain, size, axis, rng)
    turn = Rotation.from_rotvec(degrees * np.array([2, -1, 2]) / 3, degrees=True).as_matrix()
    back, centre = turn.T * size / size[:, None], np.argwhere(brain).mean(axis=0)
    moved = [
        ndimage.affine_transform(each, back, centre - back @ centre, mode="nearest")
        for each in (reference, -field)
    ]
    noise = np.median(reference[brain]) / 25
    pair = [rician(distorted(*each, axis), noise, rng) for each in ((reference, field), moved)]
    return pair, field * size[axis], brain, image


def planted(targets: Targets) -> None:
    rows, errors, jacobians = [], [], []
    for case in PLANTED:
        (first, second), truth, brain, image = planted_pair(*case)
        data = image.get_fdata(dtype="f4")
        data[..., 0] = first
        tables = DATA / case[0] / "dwi.bval", DATA / case[0] / "dwi.bvec"
        fit = dtifit_psd.fit(nib.Nifti1Image(data, image.affine), *tables, brain, reversed=second)
        errors.append(np.sqrt(np.mean((fit.displacement - truth)[brain] ** 2)))
        length = image.header.get_zooms()[case[1]]
        jacobians.append(1 - np.abs(np.diff(fit.displacement, axis=case[1])).max() / length)
        rows.append(
            [*map(str, case), f"{np.sqrt(np.mean(truth[brain] ** 2)):.2f}", f"{errors[-1]:.2f}"]
        )
    print(table(["Source", "Axis", "Voxels", "Degrees", "Planted, mm", "Left, mm"], rows))
    targets.at_most("The most left, mm", max(errors), 0.35)
    targets.at_most("1 - the least Jacobian", 1 - min(jacobians), 0.99)


def speed(work: Path, targets: Targets) -> None:
    folder, (pair, *_, image) = (
        DATA / "philips_bangalore",
        planted_pair("philips_bangalore", 1, 4, 2),
    )
    data = image.get_fdata()
    data[..., 0] = pair[0]
    for name, values in (("dwi", data), ("reversed", pair[1])):
        nib.Nifti1Image(values, image.affine, image.header).to_filename(work / f"{name}.nii.gz")
    options = {
        "plain": [],
        "aligned": ["--align"],
        "pair": ["--reversed", work / "reversed.nii.gz"],
    }
    dwi = work / "dwi.nii.gz"
    took = interleaved(
        {n: scans.ours(folder, dwi, work, *words) for n, words in options.items()}, 7
    )
    print(", ".join(f"{name} {seconds:.2f} s" for name, seconds in took.items()))
    targets.at_most("Added time, over that of --align", took["pair"] / took["aligned"] - 1, 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", choices=["real", "planted", "speed"])
    part, targets = parser.parse_args().part, Targets()
    print(hardware())
    with tempfile.TemporaryDirectory() as work, warnings.catch_warnings(action="ignore"):
        if part == "speed":
            speed(Path(work), targets)
        else:
            (real if part == "real" else planted)(targets)
    print(targets)


if __name__ == "__main__":
    main()
