"""The study's index: its ranking, its histograms, and how a browser takes a large one."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright
from studies import make_study
from support import cli, needs

from dtifit_psd.cohort.distributions import FIGURES, Distribution
from dtifit_psd.cohort.index_page import render_index


def typical_rows(count):
    rng = np.random.default_rng(0)
    return [
        {
            "scan": f"sub-{n}/dwi/sub-{n}_dwi.nii.gz",
            "status": "complete",
            "model": "dti",
            "median_FA": 0.2,
            "tissue_FA": rng.uniform(0.19, 0.21),
            "SNR": rng.uniform(20, 24),
            "motion_mm": rng.uniform(0.2, 0.5),
            "motion_degrees": 2 + n % 3 / 10,
            "thumbnail": f"{n}.jpg",
        }
        for n in range(count)
    ]


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({"tissue_FA": 0.3}, "FA is high"),
        ({"SNR": 5}, "SNR is low"),
        ({"motion_mm": 3}, "Shift is high"),
        ({"motion_degrees": 5}, "Rotation is high"),
        ({"motion_degrees": 0.1}, None),
        ({"SNR": 90}, None),
        ({"SNR": None, "tissue_FA": float("nan")}, None),
        ({"median_FA": 0.52}, None),
    ],
)
def test_what_makes_a_scan_unusual(change, note):
    rows = typical_rows(20)
    rows[7] |= change
    page = render_index(rows)
    assert page.count("for this study") == (1 if note else 0)
    if note:
        assert page.index(">sub-") == page.index(">sub-7<") < page.index(note)


def test_a_scan_without_a_report_still_shows_that_it_moved():
    (row,) = typical_rows(1)
    assert "Volumes that moved: 3" in render_index([row | {"moved_volumes": 3}])
    assert "moved" not in render_index([row | {"moved_volumes": 0}])


@given(st.lists(st.floats(0, 1e6, width=32), min_size=1), st.sampled_from(FIGURES))
def test_a_histogram_holds_every_scan(values, figure):
    assert sum(bar.scans for bar in Distribution(figure, values).histogram()) == len(values)


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.set_default_timeout(300_000)
        yield page


@needs("chromium")
def test_thumbnails_show_from_a_study_that_has_moved(tmp_path, page):
    cli("batch", make_study(tmp_path / "bids", 2), tmp_path / "out", "--report")
    page.goto(((tmp_path / "out").rename(tmp_path / "moved #1") / "index.html").as_uri())
    page.wait_for_function("() => [...document.images].every(image => image.complete)")
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) == 2
    assert min(widths) > 100


@needs("chromium")
def test_a_large_study_loads_few_of_its_thumbnails(tmp_path, page):
    (tmp_path / "index.html").write_text(render_index(typical_rows(10_000)))
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    # Not "networkidle", which can come while a busy browser is still parsing. The load event
    # comes after that, and after every image that is not lazy.
    with page.expect_request("**/*.jpg"):
        page.goto((tmp_path / "index.html").as_uri(), wait_until="load")
    assert page.evaluate("document.images.length") == 10_000
    assert 1 < len(requests) <= 201
    assert (tmp_path / "index.html").stat().st_size < 5e6
