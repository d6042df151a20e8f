"""The automatic mask on every public head, against MRtrix3's dwi2mask and DIPY's median_otsu.

python benchmarks/masks.py
"""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.segment.mask import median_otsu
from measure import OURS, SHARED, Targets, interleaved, table
from nibabel.orientations import apply_orientation, io_orientation, ornt_transform
from scipy import ndimage

HEADS = ("canon", "philips", "prisma", "siemens", "uih", "xa30")
# On these, both peers cut away the deep or lower brain, which is far from the coil.
PEERS_FAIL = ("prisma", "siemens", "xa30")


def peers(folder: Path, work: Path) -> tuple[np.ndarray, np.ndarray]:
    scan, out = nib.load(folder / "dwi.nii.gz"), work / "mrtrix.nii"
    gradients = "-fslgrad", folder / "dwi.bvec", folder / "dwi.bval"
    subprocess.run(
        ["dwi2mask", folder / "dwi.nii.gz", out, *gradients, "-quiet", "-force"], check=True
    )
    mask = nib.load(out)
    turn = ornt_transform(io_orientation(mask.affine), io_orientation(scan.affine))
    references = scan.get_fdata(dtype=np.float32)[..., np.loadtxt(folder / "dwi.bval") < 50]
    dipy = median_otsu(references.mean(axis=3), median_radius=2, numpass=1)[1]
    return apply_orientation(mask.get_fdata(), turn) > 0, dipy


def main(work: Path) -> None:
    targets, rows = Targets(), []
    for folder in sorted(
        path for path in (SHARED / "data").iterdir() if path.name.startswith(HEADS)
    ):
        if not (folder / "dwi.nii.gz").exists():
            continue
        fit = [*OURS, "fit", folder / "dwi.nii.gz", "--force", "--out"]
        subprocess.run(
            [*fit, work / "a", "--mask", "auto", "--maps", "mask"], check=True, capture_output=True
        )
        ours = nib.load(work / "a_mask.nii.gz").get_fdata() > 0
        mrtrix, dipy = peers(folder, work)
        lost, outside = 100 * np.mean(~ours[mrtrix & dipy]), 100 * np.mean(~(mrtrix | dipy)[ours])
        commands = {"default": [[*fit, work / "b"]], "auto": [[*fit, work / "b", "--mask", "auto"]]}
        took = interleaved(commands, 3)
        cost = took["auto"] / took["default"]
        rows.append([folder.name, f"{lost:.2f}", f"{outside:.2f}", f"{cost:.2f}"])
        targets.at_most(f"{folder.name}: time over the default fit's", cost, 3)
        if not folder.name.startswith(PEERS_FAIL):
            targets.at_most(f"{folder.name}: % lost of what both keep", lost, 1.5)
            targets.at_most(f"{folder.name}: % outside both", outside, 4)
        if folder.name.startswith("prisma"):
            bet = nib.load(folder / "mask.nii.gz").get_fdata() > 0
            deep = ndimage.binary_erosion(bet, iterations=3) & ~mrtrix & ~dipy
            kept = 100 * ours[deep].mean()
            targets.at_least(f"{folder.name}: % kept of the deep brain that both lose", kept, 95)
    print(table(["Head", "% lost", "% outside", "Time"], rows))
    print(targets)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
