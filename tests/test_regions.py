"""Tables of regions, against NumPy and mrstats, from `fit`, `batch` and Python."""

import csv
import shutil

import nibabel as nib
import numpy as np
import pytest
from support import SAMPLE, arrays, cli, load, needs, run, save

import dtifit_psd
from dtifit_psd.regions.names import read_region_names

SCAN = SAMPLE / "dwi.nii.gz"
AFFINE, MASK = nib.load(SCAN).affine, load(SAMPLE / "mask.nii.gz") > 0
LABELS = np.random.default_rng(0).choice([0, 2, 41, 12_000_000], MASK.shape) * MASK
LABELS[tuple(np.argwhere(~MASK)[0])], LABELS[tuple(np.argwhere(MASK)[9])] = 7, 9
NAMES = "index\tname\n2\t=SUM(A1)\n7\tOutside\n9\tLone\n41\tWernicke's\n12000000\tFar\n"


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.fixture
def fitted(tmp_path):
    save(tmp_path / "x_dseg.nii.gz", LABELS.astype(np.float32), AFFINE)
    (tmp_path / "x_dseg.tsv").write_text(NAMES)
    words = "-m", SAMPLE / "mask.nii.gz", "--regions", tmp_path / "x_dseg.nii.gz"
    cli("fit", SCAN, *words, "--maps", "default,implausible", "-o", tmp_path / "dti")
    return {int(row["index"]): row for row in rows(tmp_path / "dti_regions.tsv")}


def test_each_row_is_of_the_written_maps(tmp_path, fitted):
    assert [row["name"] for row in fitted.values()][:4] == [
        "'=SUM(A1)",
        "Outside",
        "Lone",
        "Wernicke's",
    ]
    assert (fitted[7]["voxels"], fitted[7]["FA_mean"], fitted[7]["MD_median"]) == (
        "0",
        "n/a",
        "n/a",
    )
    assert (fitted[9]["FA_sd"], fitted[9]["FA_mean"]) == ("n/a", fitted[9]["FA_median"])
    md, odd = (load(tmp_path / f"dti_{name}.nii.gz") for name in ("MD", "implausible"))
    for label in (2, 41, 12_000_000):
        row, values = fitted[label], md[label == LABELS]
        assert (int(row["voxels"]), int(row["implausible"])) == (
            len(values),
            odd[label == LABELS].sum(),
        )
        found = [float(row[f"MD_{name}"]) for name in ("mean", "sd", "median")]
        np.testing.assert_allclose(
            found, [values.mean(), values.std(ddof=1), np.median(values)], 1e-5
        )


@needs("mrstats")
def test_against_mrstats(tmp_path, fitted):
    region = save(tmp_path / "region.nii", (LABELS == 41).astype(np.uint8), AFFINE)
    asked = [word for name in ("count", "mean", "std", "median") for word in ("-output", name)]
    theirs = run("mrstats", tmp_path / "dti_FA.nii.gz", "-mask", region, *asked).stdout.split()
    ours = [fitted[41][name] for name in ("voxels", "FA_mean", "FA_sd", "FA_median")]
    np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), 1e-5)


def test_python_gives_the_same_table_from_arrays_or_reordered_images(tmp_path, fitted):
    turned = nib.Nifti1Image(LABELS.astype("i4"), AFFINE).as_reoriented([[1, -1], [0, 1], [2, 1]])
    names = tmp_path / "x_dseg.tsv"
    for result in (
        dtifit_psd.fit(SCAN, mask=MASK, regions=turned, region_names=names),
        dtifit_psd.fit(*arrays(SAMPLE), MASK, regions=LABELS, region_names=names),
    ):
        assert list(result.regions) == list(fitted[2])
        assert result.regions["FA_mean"][0] == pytest.approx(float(fitted[2]["FA_mean"]), 1e-5)
        result.save(tmp_path / "py", like=SCAN, force=True)
        assert rows(tmp_path / "py_regions.tsv") == list(fitted.values())


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (LABELS / 2, "linear interpolation"),
        (0 * LABELS, "no voxel has a label"),
        (LABELS[1:], "grid"),
    ],
)
def test_bad_labels_are_refused_before_anything_is_written(tmp_path, labels, cause):
    path = save(tmp_path / "labels.nii", labels.astype(np.float32), AFFINE)
    said = cli("fit", SCAN, "--regions", path, "-o", tmp_path / "dti", status=1).stderr
    assert str(path) in said and cause in said and not list(tmp_path.glob("dti*"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n2\tWhite matter\t#fff\n41\tRégion 1\t#000\n",
        'Name;Index\r\n"White matter";2.0\r\nRégion 1;41\r\n;\r\n',
        "An atlas\n\ncolor\tname\tindex\n#fff\tWhite matter\t2\n#000\tRégion 1\t41\n",
        '"index","name"\r2,White matter\r41,"Région 1"',
        "#No. Label Name: R G B A\n\n2   White matter \t245 245 245 0\n 41\tRégion 1  0 225 0 0\n",
        "2,White matter,245,245,245,0\n41,Région 1,0,225,0,0\n",
    ],
)
def test_names_however_they_were_saved(tmp_path, text, encoding):
    (tmp_path / "names").write_bytes(text.encode(encoding))
    assert read_region_names(tmp_path / "names") == {2: "White matter", 41: "Région 1"}


@pytest.mark.parametrize("text", ["", "index\tname\n", "label\ttitle\n1\ta", "1 a\n1 b", "1.5 a"])
def test_what_names_no_regions_is_refused(tmp_path, text):
    (tmp_path / "names").write_text(text)
    with pytest.raises(dtifit_psd.InputError, match="names: "):
        read_region_names(tmp_path / "names")


def test_a_stored_study_gains_its_table_without_a_fit(tmp_path, fitted):
    bids, out = tmp_path / "bids", tmp_path / "out"
    for subject in ("sub-1", "sub-2", "sub-3"):
        stem = bids / subject / "dwi" / subject
        stem.parent.mkdir(parents=True)
        for ending in ("nii.gz", "bval", "bvec"):
            shutil.copy(SAMPLE / f"dwi.{ending}", f"{stem}_dwi.{ending}")
        shutil.copy(SAMPLE / "mask.nii.gz", f"{stem}_desc-brain_mask.nii.gz")
        if subject != "sub-3":
            shutil.copy(tmp_path / "x_dseg.nii.gz", f"{stem}_desc-aseg_dseg.nii.gz")
    (bids / "desc-aseg_dseg.tsv").write_text(NAMES)
    cli("batch", bids, out)
    maps = {path: path.stat().st_mtime_ns for path in out.glob("sub-*/dwi/*")}
    said = cli("batch", bids, out, "--regions").stderr
    assert "Fitted 0 scans" in said and "sub-3_dwi.nii.gz: it has no table of regions" in said
    assert {path: path.stat().st_mtime_ns for path in maps} == maps
    study = rows(out / "regions.tsv")
    assert [row["participant_id"] for row in study] == ["sub-1"] * 5 + ["sub-2"] * 5
    for column in ("name", "voxels", "implausible", "FA_mean", "RD_sd"):
        expected = [row[column].replace("n/a", "NA") for row in fitted.values()]
        assert [row[column] for row in study[5:]] == expected

    save(bids / "sub-2/dwi/sub-2_desc-aseg_dseg.nii.gz", MASK.astype(np.uint8) * 2, AFFINE)
    cli("batch", bids, out, "--regions")
    assert len(rows(out / "regions.tsv")) == 6
    cli("batch", bids, out, "--method", "ols", "--participant-label", "1")
    assert [row["participant_id"] for row in rows(out / "regions.tsv")] == ["sub-2"]


def test_a_study_counts_the_implausible_voxels_of_labels_that_were_scaled(tmp_path):
    (folder := tmp_path / "bids/sub-1/dwi").mkdir(parents=True)
    for ending in ("nii.gz", "bval", "bvec"):
        shutil.copy(SAMPLE / f"dwi.{ending}", folder / f"sub-1_dwi.{ending}")
    labels = LABELS % 5 + np.indices(MASK.shape)[0] % 2 + 1
    save(folder / "sub-1_dseg.nii.gz", labels - 1e-4, AFFINE)
    cli("batch", tmp_path / "bids", tmp_path / "out", "--regions")
    odd, study = dtifit_psd.fit(SCAN).implausible, rows(tmp_path / "out/regions.tsv")
    assert odd.any() and {int(row["index"]): int(row["implausible"]) for row in study} == {
        label: odd[labels == label].sum() for label in np.unique(labels)
    }
