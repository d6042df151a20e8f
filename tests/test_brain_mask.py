"""The automatic mask, its warnings, and its morphology against SciPy's."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import REAL, Fit, arrays, load, needs_real_scans, save

from dtifit_psd.imaging import morphology
from dtifit_psd.imaging.brain_mask import brain_mask
from dtifit_psd.imaging.mask_coverage import missing_share
from dtifit_psd.notes import Notes

HEADS = ("canon", "philips", "prisma", "siemens", "uih", "xa30")
SCANS = sorted(path.parent.name for path in REAL.glob("*/dwi.nii.gz"))
SHAPE, SIZE = (72, 48, 44), np.full(3, 4.0)
seeds, shapes = st.integers(0, 1000), st.tuples(*[st.integers(1, 12)] * 3)


def ball(x, radius):
    grid = np.ogrid[tuple(slice(length) for length in SHAPE)]
    return sum((axis - at) ** 2 for axis, at in zip(grid, (x, 24, 22), strict=True)) < radius**2


def masked(image, voxel_size=SIZE, noise=10, reference=None):
    notes, rng = Notes(), np.random.default_rng(0)
    image = np.abs(image + rng.normal(0, noise, image.shape))
    return brain_mask(image, voxel_size, notes, "scan.nii", reference), "".join(notes.warnings)


@pytest.mark.parametrize("length", [1, 7, 8, 9, 16, 40])
def test_a_flood_crosses_its_packed_bytes_but_not_the_ends_of_lines(length):
    rng = np.random.default_rng(length)
    within, seeds = rng.random((2, 5, 3, length)) < [[[[0.5]]], [[[0.04]]]]
    within[0, 0] = seeds[0, 0, 0] = within[-1, -1] = seeds[-1, -1, -1] = True
    expected = ndimage.binary_propagation(seeds & within, mask=within)
    np.testing.assert_array_equal(morphology.flood(seeds, within), expected)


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
    spacing = rng.uniform(1, 3, 3)
    near = morphology.within_distance(seeds := image > 0.97, 4, spacing)
    distances = ndimage.distance_transform_edt(~seeds, spacing) if seeds.any() else image + 9
    assert near[distances < 3.95].all()
    assert not near[distances > 4.05].any()
    same(morphology.majority(mask, 3), ndimage.median_filter(mask, 3))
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
    assert mask[ball(24, 16.5)].all()
    assert mask[brain].mean() > 0.995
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
        (400.0 * ball(24, 17), 0.05, "holds 0.00016 litres"),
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
    mask, said = masked(
        data[..., bvals > 50].mean(axis=3), voxel_size, 0, data[..., bvals <= 50].mean(axis=3)
    )
    reason = "leaves out about" if name == "muscle_calf" else "expects a whole human head"
    assert said == "" if name.startswith(HEADS) else reason in said
    if name.startswith("prisma"):
        from_bet = load(REAL / name / "mask.nii.gz") > 0
        assert from_bet[mask].mean() > 0.99  # which is wider, by about a voxel all round
        assert mask[ndimage.binary_erosion(from_bet, iterations=3)].mean() > 0.995
    if name == "philips_mb2":  # the face and neck would add half as much again
        assert 1.35 < mask.sum() * np.prod(voxel_size) / 1e6 < 1.75
    if name == "philips_bangalore":
        assert not mask[[48, 80], 101, 25].any()  # the eyes


def head():
    """A brain, a bright scalp round it, and an eye on a stalk."""
    image = 400.0 * ball(24, 16) + 250 * (ball(24, 21) & ~ball(24, 19)) + 400 * ball(51, 5)
    image[39:48, 23:25, 21:23] = 400
    return image


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("ends", [(1, 1), (0.15, 1), (1, 0.15)])
def test_the_mask_ends_at_the_brain_under_any_bias(axis, ends):
    bias = np.geomspace(*ends, 44)[np.indices(SHAPE)[axis].clip(max=43)]
    mask = masked(head() * bias, noise=3)[0]
    assert mask[ball(24, 15.5)].all()
    assert mask[~ball(24, 17.5)].sum() < 0.005 * mask.sum()


def test_a_small_head_gets_the_mask_of_a_large_one():
    np.testing.assert_array_equal(masked(head(), SIZE / 8)[0], masked(head())[0])


def test_a_given_mask_may_be_tight_or_wide_but_not_bitten():
    image = head() * ~ball(24, 5)
    for sound in (ball(24, 14.5), ball(24, 22), ball(24, 16) & ~ball(24, 5)):
        assert missing_share(sound, image, SIZE) < 0.005
    assert missing_share(ball(24, 16) & (np.indices(SHAPE)[1] < 24), image, SIZE) > 0.4
    assert missing_share(ball(24, 8)[:, :, 20:24], image[:, :, 20:24], SIZE) is None


@needs_real_scans
def test_the_report_says_when_a_given_mask_lacks_part_of_the_brain(tmp_path):
    def verdict(mask):
        found = Fit(tmp_path, folder / "dwi.nii.gz", "--mask", mask, "--maps", "FA", "--report")
        return found.record["quality"]["verdict"], found.said

    folder = REAL / "prisma_ortho"
    assert verdict(folder / "mask.nii.gz")[0] == "good"
    bitten = load(folder / "mask.nii.gz")
    bitten[36:, :32] = 0
    level, said = verdict(save(tmp_path / "m.nii", bitten, nib.load(folder / "mask.nii.gz").affine))
    assert level == "caution"
    assert "m.nii: the mask lacks about 2" in said
