"""The automatic mask, its warnings, and its morphology against SciPy's."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import REAL, arrays, load, needs_real_scans

from dtifit_psd.imaging import morphology
from dtifit_psd.imaging.brain_mask import brain_mask
from dtifit_psd.notes import Notes

HEADS = ("canon", "philips", "prisma", "siemens", "uih", "xa30")
SCANS = sorted(path.parent.name for path in REAL.glob("*/dwi.nii.gz"))
SHAPE, SIZE = (72, 48, 44), np.full(3, 4.0)
seeds, shapes = st.integers(0, 1000), st.tuples(*[st.integers(1, 12)] * 3)


def ball(x, radius):
    grid = np.ogrid[tuple(slice(length) for length in SHAPE)]
    return sum((axis - at) ** 2 for axis, at in zip(grid, (x, 24, 22), strict=True)) < radius**2


def masked(image, voxel_size=SIZE, noise=10):
    notes, rng = Notes(), np.random.default_rng(0)
    image = np.abs(image + rng.normal(0, noise, image.shape))
    return brain_mask(image, voxel_size, notes, "scan.nii"), "".join(notes.warnings)


@given(seeds, shapes)
def test_morphology_agrees_with_scipy(seed, shape):
    rng = np.random.default_rng(seed)
    image = rng.random(shape)
    mask, size = image > rng.uniform(0.1, 0.7), rng.integers(1, 6, 3)
    same = np.testing.assert_array_equal
    np.testing.assert_allclose(
        morphology.box_mean(image, size), ndimage.uniform_filter(image, size), 1e-5
    )
    same(morphology.erode(mask, 2), ndimage.binary_erosion(mask, iterations=2, border_value=1))
    same(morphology.dilate(mask, 2), ndimage.binary_dilation(mask, iterations=2))
    plane = ndimage.generate_binary_structure(2, 1)[:, None]
    same(morphology.fill_planes(mask, 1), ndimage.binary_fill_holes(mask, plane))
    labels, largest = ndimage.label(mask)[0], morphology.largest_part(mask)
    assert largest.sum() == np.bincount(labels[mask], minlength=1).max()
    assert len(set(labels[largest])) == mask.any()


@pytest.mark.parametrize("step", [1, 2, 3, 4])
def test_shrinking_and_enlarging_shift_nothing(step):
    ramp, steps = np.indices((20, 21, 22)).sum(axis=0), [step] * 3
    again = morphology.enlarge(morphology.box_mean(ramp, steps, steps), steps, ramp.shape)
    np.testing.assert_allclose(again[4:-7, 4:-7, 4:-7], ramp[4:-7, 4:-7, 4:-7], 1e-5)


@pytest.mark.parametrize("voxel_size", [SIZE, None])
def test_a_head_is_found_with_its_ventricles_and_without_a_warning(voxel_size):
    brain = ball(24, 17)
    mask, said = masked(400.0 * (brain & ~ball(24, 6)), voxel_size)
    assert mask[brain].all()
    assert not mask[~ball(24, 19.5)].any()
    assert said == ""


@pytest.mark.parametrize(("radius", "brightness"), [(11, 400), (7, 400), (12, 90)])
def test_a_second_object_is_mentioned(radius, brightness):
    mask, said = masked(400.0 * ball(20, 16) + brightness * ball(57, radius))
    assert not mask[ball(57, radius)].any()
    assert said.startswith("scan.nii: --mask auto keeps only the largest part, and leaves out")


def test_a_brain_parted_by_dark_slices_is_mentioned():
    image = 400.0 * ball(24, 19)
    image[:, :, 10:14] = 0
    assert "leaves out" in masked(image)[1]


@pytest.mark.parametrize(
    ("image", "scale", "reason"),
    [
        (400.0 * ball(24, 17), 0.05, "holds 0.00018 litres"),
        (400.0 * ball(24, 17), 10, "litres, and an adult's"),
        (400.0 * ball(24, 17)[:, :, 20:24], 1, "x4 voxels"),
        (400.0 * ball(24, 19)[:, :, 17:28], 1, "only 44 mm thick"),
        (400.0 * ball(24, 13)[:, :, 15:30], 1, "cut off at both ends"),
        (400.0 * ball(24, 20)[12:36, 12:36], 1, "on four sides"),
        (np.full(SHAPE, 400.0), 1, "no dark background"),
    ],
)
def test_what_is_no_head_is_mentioned(image, scale, reason):
    said = masked(image, SIZE * scale)[1]
    assert "expects a whole human head" in said
    assert reason in said


def test_a_uniform_image_is_kept_whole_and_mentioned():
    mask, said = masked(np.ones((5, 6, 7)), noise=0)
    assert mask.all()
    assert "no dark background" in said


def test_a_small_object_in_zeros_is_found():
    assert masked(400.0 * ball(24, 5), noise=0)[0][ball(24, 4)].all()


@needs_real_scans
@pytest.mark.parametrize("name", SCANS)
def test_only_the_real_scans_that_are_no_whole_head_get_a_warning(name):
    data, bvals, _ = arrays(REAL / name)
    voxel_size = nib.load(REAL / name / "dwi.nii.gz").header.get_zooms()[:3]
    mask, said = masked(data[..., bvals > 50].mean(axis=3), voxel_size, noise=0)
    reason = "leaves out about" if name == "muscle_calf" else "expects a whole human head"
    assert said == "" if name.startswith(HEADS) else reason in said
    if name.startswith("prisma"):
        from_bet = load(REAL / name / "mask.nii.gz") > 0
        assert 2 * (mask & from_bet).sum() / (mask.sum() + from_bet.sum()) >= 0.96
