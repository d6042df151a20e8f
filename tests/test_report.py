"""The report: its verdict, its orientation, and how it behaves in a real browser."""

import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from fields import scan_of, uniform
from playwright.sync_api import sync_playwright
from support import REAL, SAMPLE, Fit, arrays, cli, needs, needs_real_scans, run, write_scan

from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import Phantom
from dtifit_psd.pipeline import noise_check
from dtifit_psd.pipeline.chunks import Job
from dtifit_psd.pipeline.mean_images import MeanImages
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.run import fit_scan
from dtifit_psd.pipeline.scan import open_scan
from dtifit_psd.qc.assessment import assess
from dtifit_psd.qc.axes import MAPS
from dtifit_psd.qc.drawing.planes import Planes
from dtifit_psd.qc.drawing.sheets import Tile, draw_sheet
from dtifit_psd.qc.drawing.views import PicturedMeasurements

HOSTILE = '<img src=x onerror=alert(1)><script>alert("2")<x> {{7*7}} &amp;.nii.gz'
COLOURS = """image => {
    const context = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
    context.drawImage(image, 0, 0);
    const pixels = context.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data;
    return new Set(new Uint32Array(pixels.buffer)).size;
}"""


def page_of(found):
    return Path(f"{found.prefix}_report.html")


@needs("chromium")
def test_the_page_works_offline_and_shows_a_hostile_name_as_text(tmp_path, scan):
    dwi = (scan / "dwi.nii.gz").rename(scan / HOSTILE)
    found = Fit(
        tmp_path, dwi, "--bvals", scan / "dwi.bval", "--bvecs", scan / "dwi.bvec", "--report"
    )
    requests, trouble = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happening: trouble.append(happening))
        page.goto(page_of(found).as_uri())
        assert page.inner_text("h1") == HOSTILE
        assert page.locator("script").count() == 0
        assert page.locator("img").count() == page.locator("figcaption").count() == 15
        assert all(image.evaluate(COLOURS) > 50 for image in page.locator("img").all())
        assert all(
            "look for" in text.lower() for text in page.locator("figcaption").all_inner_texts()
        )
        assert "Valkonen" in page.inner_text("body")
    assert [url for url in requests if not url.startswith("data:")] == [page_of(found).as_uri()]
    assert trouble == []


def test_the_verdict_names_a_wrong_table_and_dropout_but_the_fit_keeps_the_axes(tmp_path):
    Phantom().write(tmp_path)
    data, bvals, bvecs = arrays(tmp_path)
    data[:, :, 20, 7] /= 3
    dwi = write_scan(tmp_path, data, bvals, bvecs * [[1], [-1], [1]])
    found = Fit(tmp_path, dwi, "--report")
    opening = page_of(found).read_text().split("<h2>")[0]
    assert "Do not use the directions" in opening
    assert "most in slice 20 of volume 7" in opening
    assert "x -y z" in found.said
    np.testing.assert_array_equal(found.tensor, Fit(tmp_path, dwi).tensor)


@pytest.mark.parametrize(
    "words", [["--solver", "none"], ["--method", "robust", "--maps", "FA"], ["--s0", "measured"]]
)
def test_it_copes_with_other_settings_and_a_single_voxel(tmp_path, words):
    data, bvals, bvecs = arrays(SAMPLE)
    found = Fit(
        tmp_path, write_scan(tmp_path, data[7:8, 4:5, 8:9], bvals, bvecs), "--report", *words
    )
    assert page_of(found).read_text().count("data:image/") == 11


@pytest.mark.parametrize(
    "axes", [np.diag([-1, 2, 3]), np.diag([1, 2, 3]), [[0, 0, -1], [-2, 0, 0], [0, 3, 0]]]
)
def test_planes_are_anatomical_however_the_scan_is_stored(axes):
    affine = np.eye(4)
    affine[:3, :3] = axes
    grid, index = Grid((8, 8, 8), affine, True), np.arange(512)
    planes = Planes(grid, index, index)
    axial, coronal, sagittal = planes.cuts(
        affine[:3, :3] @ np.unravel_index(index, grid.shape, order="F")
    )
    for picture, across, up in ((axial, 0, 1), (coronal, 0, 2), (sagittal, 1, 2)):
        assert (np.diff(picture[..., across], axis=1) == planes.spacing[across]).all()
        assert (np.diff(picture[..., up], axis=0) == planes.spacing[up]).all()
    slices = planes.volumes((index // 64)[None])
    assert (planes.cut(slices, *planes.stored_slice(2)) == 2).all()


def test_a_tiles_first_voxel_is_drawn_at_the_lower_left():
    colours = np.zeros((2, 2, 3))
    colours[0, 0, 0] = colours[1, 1, 2] = 1
    pixels = np.array(draw_sheet([Tile(colours, (1, 1), "LRA")]))
    red, blue = (
        np.argwhere((pixels == colour).all(axis=2)).mean(axis=0)
        for colour in ((255, 0, 0), (0, 0, 255))
    )
    assert np.sign(red - blue).tolist() == [1, -1]


def test_a_report_takes_the_masks_mean_images_and_does_not_depend_on_jobs(tmp_path, monkeypatch):
    watched, judged = [], []
    watch, measure = MeanImages.watch, noise_check.measure
    monkeypatch.setattr(MeanImages, "watch", lambda *a: watched.append(a[1]) or watch(*a))
    monkeypatch.setattr(noise_check, "measure", lambda *a: judged.append(a[2]) or measure(*a))
    words = SAMPLE / "dwi.nii.gz", "--mask", "auto", "--denoise", "local", "--report"
    fits = [Fit(tmp_path, *words, "-j", jobs) for jobs in (1, 2)]
    assert (watched, judged) == (2 * list(range(13)), 2 * list(noise_check.SIGNS))
    one, two = (re.findall('"data:image[^"]*"', page_of(each).read_text()) for each in fits)
    assert one == two
    assert len(one) == 18
    assert fits[0].record["quality"] == fits[1].record["quality"]


def test_the_mean_images_and_the_residuals_are_of_the_right_volumes():
    scan = open_scan(Inputs(SAMPLE / "dwi.nii.gz", table=TableOptions(exclude=(4,))), Notes())
    design = build_design(scan.table, FitSettings())
    measured = PicturedMeasurements(scan, design)
    index, fitted = fit_scan(scan, Job(design, (*MAPS, "MD"), scan.masked), 1, progress=False)
    found = assess(scan, index, fitted, "iwls", measured.read_again(fitted))
    assert np.flatnonzero(np.isnan(found.residuals).all(axis=1)).tolist() == [4]

    data = arrays(SAMPLE)[0].reshape(-1, 13, order="F")
    np.testing.assert_allclose(measured.mean_image(of_references=True), data[:, 0])
    weighted = np.delete(data, [0, 4], axis=1).mean(axis=1)
    np.testing.assert_allclose(measured.mean_image(of_references=False), weighted)


@needs_real_scans
@pytest.mark.parametrize(
    ("name", "verdict"),
    [("prisma_ortho", "good"), ("canon_sag", "problem"), ("sct_cord_6dir", "caution")],
)
def test_real_scans_get_the_right_verdict_in_under_3_mb(tmp_path, name, verdict):
    found = Fit(tmp_path, REAL / name / "dwi.nii.gz", "--report", "--maps", "FA")
    assert found.record["quality"]["verdict"] == verdict
    assert page_of(found).stat().st_size < 3e6


def figures_of(found):
    return re.findall(r'alt="(.*?)"', page_of(found).read_text())


def test_the_verdict_reaches_the_terminal_and_only_a_good_one_is_quiet(tmp_path):
    Phantom().write(tmp_path)
    good = Fit(tmp_path, tmp_path / "dwi.nii.gz", "--report", "--maps", "FA")
    assert good.said.splitlines()[-1] == f"No problem found. Report: {page_of(good)}"
    assert Fit(tmp_path, tmp_path / "dwi.nii.gz", "--report", "--maps", "FA", "-q").said == ""

    data, bvals, bvecs = arrays(tmp_path)
    data[..., 10:] = np.roll(data[..., 10:], 1, axis=1)
    dwi = write_scan(tmp_path, data, bvals, bvecs, np.diag([-3.5, 3.5, 3.5, 1]))
    moved = Fit(tmp_path, dwi, "--report", "--maps", "FA", "-q")
    cause, verdict = moved.said.splitlines()
    assert re.match(r"Warning: .*moved by up to [34]\.\d mm.*--align", cause)
    assert verdict == f"Warning: Use with care. Report: {page_of(moved)}"


def test_a_cause_that_the_fit_found_is_not_stated_again(tmp_path):
    data, bvals, bvecs = arrays(SAMPLE)
    found = Fit(tmp_path, write_scan(tmp_path, data, 30 * bvals, bvecs), "--report")
    assert sum("median MD" in concern for concern in found.record["quality"]["concerns"]) == 1


def test_two_subjects_get_different_titles_and_the_solver_comes_last(tmp_path):
    pages = []
    for subject in ("100307", "100408"):
        dwi = write_scan(tmp_path / subject / "T1w" / "Diffusion", *arrays(SAMPLE))
        found = Fit(tmp_path, dwi, "--report", "--maps", "FA")
        pages.append(page_of(found).read_text())
    for tag in ("title", "h1"):
        first, second = (re.search(f"<{tag}>(.*)</{tag}>", page)[1] for page in pages)
        assert "100307" in first
        assert "100408" in second
    assert figures_of(found)[0] == "Mean reference volume"
    assert figures_of(found)[-2:] == ["Solver iterations", "Iterations in each voxel"]


def test_kurtosis_gets_its_pictures_and_methods_and_its_constraints_are_no_fault(tmp_path):
    cli("demo", tmp_path, "--model", "dki")
    (page,) = tmp_path.rglob("*_report.html")
    (record,) = tmp_path.rglob("*_fit.json")
    quality, text = json.loads(record.read_text())["quality"], page.read_text()
    assert quality["tissue_constrained"] > 0.1
    assert quality["verdict"] == "good"
    assert 0.3 < quality["tissue_MK"] < 1.5
    assert all(f'alt="{kind} kurtosis"' in text for kind in ("Mean", "Axial", "Radial"))
    assert "non-negative kurtosis" in text
    assert "Valkonen" not in text


@pytest.mark.parametrize(("method", "words"), [("local", "26 neighbours"), ("tgv", "variation")])
def test_denoising_is_pictured_and_described(tmp_path, method, words):
    found = Fit(tmp_path, SAMPLE / "dwi.nii.gz", "--report", "--maps", "FA", "--denoise", method)
    assert {"FA before denoising", "FA after denoising", "What was removed"} < {*figures_of(found)}
    methods = page_of(found).read_text().split("<h2>Methods")[1]
    assert words in methods
    assert f"strength of {found.record['denoising']['strength']:.3g} that was chosen" in methods


def test_a_cord_in_a_noisy_field_fills_its_panel():
    grid = Grid((80, 80, 5), np.diag([-1.0, 1, 10, 1]), True)
    x, y, _ = np.indices(grid.shape).reshape(3, -1, order="F")
    specks = np.random.default_rng(0).random(grid.size) < 2e-4
    planes = Planes(
        grid, np.arange(grid.size), np.flatnonzero((np.hypot(x - 30, y - 50) < 7) | specks)
    )
    assert planes.mosaic_cuts(12) == [("axial", place) for place in range(5)]
    assert planes.cuts(np.ones((1, grid.size)))[0].shape == (19, 19, 1)
    assert planes.sheet(np.ones((3, grid.size))).width == 1300


def test_the_figures_of_a_study_need_no_drawing_and_no_mask(tmp_path):
    Phantom(snr=25).write(tmp_path)
    script = """if True:
        import json, sys
        from pathlib import Path
        from dtifit_psd.models.settings import FitSettings
        from dtifit_psd.notes import Notes
        from dtifit_psd.pipeline.request import Inputs, Outputs
        from dtifit_psd.pipeline.run import run_fit
        from dtifit_psd.qc import study_reporter
        reporter = study_reporter(False)
        for mask in (None, Path("mask.nii.gz")):
            inputs, outputs = Inputs(Path("dwi.nii.gz"), mask=mask), Outputs("dti", force=True)
            record = run_fit(inputs, FitSettings(), outputs, Notes(), reporter=reporter)
            print(json.dumps(record["quality"]))
        assert not {"matplotlib", "scipy.ndimage", "jinja2"} & set(sys.modules)
    """
    without, masked = map(
        json.loads, run(sys.executable, "-c", script, cwd=tmp_path).stdout.splitlines()
    )
    assert without["SNR"] == pytest.approx(25, rel=0.06)
    assert without["motion_mm"] < 1
    for key in ("tissue_FA", "tissue_MD", "SNR", "motion_mm", "motion_degrees"):
        assert masked[key] == pytest.approx(without[key], rel=0.03)
    assert not list(tmp_path.glob("*.html"))


def test_the_gradient_check_sees_the_directions_before_denoising(tmp_path):
    Phantom((24, 28, 20), snr=10).write(tmp_path)
    charts = []
    for words in ([], ["--denoise", "local", "--denoise-strength", 4]):
        found = Fit(tmp_path, tmp_path / "dwi.nii.gz", "--report", "--maps", "FA", *words)
        images = re.findall(r"<img[^>]*>", page_of(found).read_text())
        (chart,) = (image for image in images if 'alt="The scheme and its check"' in image)
        charts.append(hash(chart))
    assert charts[0] == charts[1]


@pytest.mark.parametrize(("md", "concerns"), [(2.2e-3, 0), (2.8e-3, 1)])
def test_a_median_md_near_free_waters_is_a_concern(tmp_path, md, concerns):
    dwi = write_scan(tmp_path, *scan_of(uniform(md * np.eye(3), (6, 6, 6)), 200))
    quality = Fit(tmp_path, dwi, "--report", "--maps", "FA").record["quality"]
    assert sum("median MD" in concern for concern in quality["concerns"]) == concerns
