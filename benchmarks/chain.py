"""Time --align --mask auto --denoise local, from a raw scan to maps: python benchmarks/chain.py

Give scans by name to time only those: clinical, research, hcp or growth.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import scans
from measure import Command, Targets, hardware, interleaved, peak_megabytes, table

from dtifit_psd.phantom import Phantom

CHAIN = "--align", "--mask", "auto", "--denoise", "local"
GROWTH = {
    "base": Phantom((64, 72, 48), {0: 2, 1000: 30}, snr=20, motion=1),
    "voxels": Phantom((138, 155, 103), {0: 2, 1000: 30}, snr=20, motion=1),
    "volumes": Phantom((64, 72, 48), {0: 20, 1000: 300}, snr=20, motion=1),
}


def ours(folder: Path, out: Path, *extra: str) -> Command:
    return scans.ours(folder, folder / "dwi.nii.gz", out, *CHAIN, *extra, mask=False)


def mrtrix(folder: Path, out: Path) -> Command:
    """It aligns nothing. The mask spares dwidenoise the background."""
    dwi, mask, denoised = folder / "dwi.nii.gz", out / "mask.nii", out / "denoised.nii"
    common = ["-quiet", "-force", "-nthreads", 2]
    fit = scans.mrtrix(folder, dwi, out)
    swapped = {dwi: denoised, folder / "mask.nii.gz": mask}
    return [
        ["dwi2mask", dwi, mask, "-fslgrad", folder / "dwi.bvec", folder / "dwi.bval", *common],
        ["dwidenoise", dwi, denoised, "-mask", mask, *common],
        *([swapped.get(word, word) for word in words] for words in fit),
    ]


def clinical(work: Path, targets: Targets) -> list[list[object]]:
    folder = scans.scan_folder("clinical", work)
    commands = {
        "clinical": ours(folder, work),
        "clinical, with the report": ours(folder, work, "--report"),
        "clinical, MRtrix3": mrtrix(folder, work),
    }
    took = interleaved(commands, 7)
    targets.at_least(
        "clinical: times MRtrix3's speed", took["clinical, MRtrix3"] / took["clinical"], 2.5
    )
    return [[n, f"{took[n]:.1f}", f"{peak_megabytes(each):.0f}"] for n, each in commands.items()]


def moving(name: str, work: Path) -> list[list[object]]:
    replace(scans.STAND_INS[name], motion=1).write(work / name)
    command = ours(work / name, work)
    return [
        [name, f"{interleaved({name: command}, 1)[name]:.1f}", f"{peak_megabytes(command):.0f}"]
    ]


def growth(work: Path, targets: Targets) -> None:
    for name, phantom in GROWTH.items():
        phantom.write(work / name)
    commands = {name: ours(work / name, work) for name in GROWTH}
    took, memory = interleaved(commands, 3), {n: peak_megabytes(c) for n, c in commands.items()}
    for name in ("voxels", "volumes"):
        targets.at_most(f"ten times the {name}: time", took[name] / took["base"], 11)
        targets.at_most(f"ten times the {name}: memory", memory[name] / memory["base"], 11)


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    rows, results = [], Targets()
    for part in sys.argv[1:] or (*scans.STAND_INS, "growth"):
        with tempfile.TemporaryDirectory() as folder:
            if part == "growth":
                growth(Path(folder), results)
            else:
                rows += (
                    clinical(Path(folder), results)
                    if part == "clinical"
                    else moving(part, Path(folder))
                )
    print(table(["Scan", "Seconds", "MB"], rows), results, sep="\n")
