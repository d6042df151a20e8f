"""Draw the pictures of the README and the tutorial: python docs/make_pictures.py.

It needs the test extra, MRtrix3 and Chromium. Every picture shows the demo's phantom.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dti import fractional_anisotropy
from matplotlib.figure import Figure
from playwright.sync_api import Browser, sync_playwright
from run_tutorial import DOCS, run_tutorial

import dtifit_psd
from dtifit_psd.phantom import Phantom

IMAGES = DOCS / "images"
FSL_ORDER = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
MRTRIX_ORDER = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
MIRROR_X = np.diag([-1, 1, 1])  # the phantom's voxel axes are left, anterior and superior
CORONAL = np.s_[2:-2, 28, 2:-2]
PAGE_WIDTH = 1000  # pixels


def load(path: Path) -> np.ndarray:
    return nib.load(path).get_fdata()


def mrtrix_tensors(demo: Path, scan: str) -> np.ndarray:
    """dwi2tensor's default fit of `scan`, in the voxel order and frame of the truth."""
    options = "-fslgrad dwi.bvec dwi.bval -mask mask.nii.gz -quiet -force"
    subprocess.run(f"dwi2tensor {scan} dt.nii {options}".split(), cwd=demo, check=True)
    assert nib.aff2axcodes(nib.load(demo / "dt.nii").affine) == ("L", "A", "S")
    return MIRROR_X @ load(demo / "dt.nii")[..., MRTRIX_ORDER] @ MIRROR_X


def draw_gain(demo: Path) -> None:
    """FA from each tool, with its error against the truth and its impossible tensors."""
    subprocess.run(["dwidenoise", "dwi.nii.gz", "denoised.nii", "-quiet"], cwd=demo, check=True)
    mask, truth = load(demo / "mask.nii.gz") > 0, load(demo / "truth.nii.gz")[..., FSL_ORDER]
    fits = {
        "Truth": truth,
        "MRtrix3": mrtrix_tensors(demo, "dwi.nii.gz"),
        "dtifit-psd": load(demo / "maps/plain_tensor.nii.gz")[..., FSL_ORDER],
        "MRtrix3\nafter dwidenoise": mrtrix_tensors(demo, "denoised.nii"),
        "dtifit-psd\n--denoise local": load(demo / "maps/denoised_tensor.nii.gz")[..., FSL_ORDER],
    }
    true_fa = fractional_anisotropy(np.linalg.eigvalsh(truth))
    figure = Figure(figsize=(11, 3.1), layout="constrained")
    for axes, (title, tensors) in zip(figure.subplots(1, len(fits)), fits.items(), strict=True):
        eigenvalues = np.linalg.eigvalsh(tensors)
        fa, negative = fractional_anisotropy(eigenvalues), eigenvalues[..., 0] < 0
        picture = np.repeat(fa[..., None], 3, axis=-1).clip(0, 1)
        picture[negative] = (1, 0.15, 0.1)
        axes.imshow(picture[CORONAL].swapaxes(0, 1), origin="lower", interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
        if tensors is not truth:
            fa_error = np.sqrt(np.mean((fa - true_fa)[mask] ** 2))
            error = np.linalg.norm((tensors - truth)[mask]) / np.linalg.norm(truth[mask])
            errors = f"FA error {fa_error:.3f}\ntensor error {error:.1%}"
            axes.set_xlabel(f"{negative.sum()} impossible tensors\n{errors}", size=12)
    figure.savefig(IMAGES / "gain.png", dpi=110)


def draw_alignment(folder: Path) -> None:
    """FA of a head that moved, against that of the true tensors."""
    Phantom((72, 84, 60), {0: 2, 1000: 30}, snr=40, motion=2).write(folder)
    scan, mask = folder / "dwi.nii.gz", load(folder / "mask.nii.gz") > 0
    truth = np.linalg.eigvalsh(load(folder / "truth.nii.gz")[..., FSL_ORDER])
    maps = {
        "Truth": fractional_anisotropy(truth),
        "As scanned": dtifit_psd.fit(scan, mask=mask).fa,
        "--align": dtifit_psd.fit(scan, mask=mask, align=True).fa,
    }
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    for axes, (title, fa) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        axes.imshow(fa[3:-3, 4:-4, 31].T, "gray", vmin=0, vmax=1, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
        if error := np.sqrt(np.mean((fa - maps["Truth"])[mask] ** 2)):
            axes.set_xlabel(f"FA error {error:.3f}", size=12)
    figure.savefig(IMAGES / "alignment.png", dpi=100)


def photograph(browser: Browser, report: Path, name: str, start: str, end: str) -> None:
    """Save the part of a report from the top of the element `start` to the top of `end`."""
    page = browser.new_page(viewport={"width": PAGE_WIDTH, "height": 800})
    page.goto(report.as_uri())
    top, bottom = (page.locator(part).first.bounding_box()["y"] - 14 for part in (start, end))
    clip = {"x": 0, "y": top, "width": PAGE_WIDTH, "height": bottom - top}
    page.screenshot(path=IMAGES / name, clip=clip, full_page=True, quality=80)


def photograph_reports(maps: Path) -> None:
    good, bad = maps / "plain_report.html", maps / "bad_report.html"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        photograph(browser, good, "good-report.jpg", ".verdict", "h2")
        photograph(
            browser, good, "good-maps.jpg", "h2:text('Maps')", "figure:has-text('three planes')"
        )
        photograph(browser, bad, "bad-report.jpg", ".verdict", "h2")
        photograph(browser, bad, "bad-motion.jpg", "h2:text('Motion')", "h2:text('Gradients')")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for step in run_tutorial(Path(name)):
            print(step.commands, step.printed, sep="")
        draw_gain(Path(name, "demo"))
        draw_alignment(Path(name, "moving"))
        photograph_reports(Path(name, "demo/maps"))
