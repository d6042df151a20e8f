"""Motion estimates: planted movements are recovered, and nothing else passes for one."""

from functools import cache

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import BRAINS, REAL, arrays, needs_real_scans

from dtifit_psd.alignment.coarse import CoarseSeries
from dtifit_psd.alignment.motion import estimate_motion
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.imaging.grid import Grid
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import Phantom, gradient_scheme, rician

STILL = [name for name in BRAINS if name != "philips_bangalore"]
STILL += ["sct_cord_6dir", "mdt_b1k_b2k", "dib_liquid_crystal"]


@cache
def _prisma():
    return real("prisma_ortho")


def real(name):
    data, bvals, bvecs = arrays(REAL / name)
    return data.astype(np.float32), bvals, bvecs, nib.load(REAL / name / "dwi.nii.gz").affine


def prisma():
    data, *rest = _prisma()
    return data.copy("F"), *rest


def synthetic(**options):
    phantom = Phantom(**options)
    data = np.stack(list(phantom.volumes()), axis=-1).astype(np.float32)
    return data, *gradient_scheme(phantom.shells), np.diag([-3.5, 3.5, 3.5, 1])


def motion_of(data, bvals, bvecs, affine):
    table = interpret(RawTable(bvals, bvecs), len(bvals), TableOptions(), Notes())
    series = CoarseSeries(Grid(data.shape[:3], affine, True), len(table.used))
    for row, volume in enumerate(table.used):
        series.add(row, data[..., volume].ravel(order="F"))
    series.normalise(1, 0)
    return estimate_motion(series, table)


def passes_as_still(*scan):
    motion = motion_of(*scan)
    return motion is None or not (motion.moved.size or motion.strays.size)


def carried(volume, affine, matrix, shift):
    """`volume` under a linear map about its centre of mass and then a shift, both in the world."""
    axes, centre = affine[:3, :3], np.array(ndimage.center_of_mass(volume))
    back = np.linalg.inv(matrix @ axes) @ axes
    offset = centre - back @ (centre + np.linalg.solve(axes, shift))
    return ndimage.affine_transform(volume, back, offset, order=1, mode="grid-constant")


@needs_real_scans
@pytest.mark.parametrize("name", STILL)
def test_still_subjects_pass_whole_and_as_slabs(name):
    data, *rest = real(name)
    motion = motion_of(data, *rest)
    assert not motion.moved.size
    assert motion.largest_shift < 3
    middle = data.shape[2] // 2
    for slices in (1, 3, 9):
        assert passes_as_still(data[:, :, middle : middle + slices], *rest)


@needs_real_scans
@pytest.mark.parametrize(
    ("volumes", "shift", "turn"),
    [
        (range(11, 21), (3, 0, 0), (0, 0, 0)),
        (range(11, 21), (0, 0, -3), (0, 0, 0)),
        (range(1, 21, 2), (3, 0, 0), (0, 0, 0)),
        ([7], (0, -3, 0), (0, 0, 0)),
        ([0], (4, 0, 0), (0, 0, 0)),
        (range(14, 21), (0, 0, 0), (0, 0, 3)),
        ([3, 4], (0, 0, 0), (-3, 0, 0)),
        (range(12, 21), (9, -6, 3), (2, -4, 8)),
    ],
)
def test_planted_movements_are_recovered_in_the_worlds_axes(volumes, shift, turn):
    data, bvals, bvecs, affine = prisma()
    matrix = Rotation.from_rotvec(turn, degrees=True).as_matrix()
    for volume in volumes:
        data[..., volume] = carried(data[..., volume], affine, matrix, shift)
    motion = motion_of(data, bvals, bvecs, affine)
    assert motion.moved.tolist() in (list(volumes), sorted({*range(21)} - {*volumes}))
    # A lone reference can be placed only against another contrast, which is less exact.
    tolerance = 2 if volumes == [0] else 0.4 + 0.1 * np.linalg.norm(turn)
    for found, planted in ((motion.shifts, shift), (motion.rotations, turn)):
        change = found[volumes].mean(axis=0) - np.delete(found, volumes, axis=0).mean(axis=0)
        np.testing.assert_allclose(change, planted, atol=tolerance)


@needs_real_scans
def test_a_volume_that_moved_too_far_to_locate_is_still_named():
    data, bvals, bvecs, affine = prisma()
    turn = Rotation.from_rotvec((0, 0, 60), degrees=True).as_matrix()
    data[..., 15] = carried(data[..., 15], affine, turn, (0, 0, 0))
    assert motion_of(data, bvals, bvecs, affine).strays.tolist() == [15]


@needs_real_scans
def test_a_slow_drift_is_not_taken_for_an_effect_of_the_gradients():
    data, bvals, bvecs, affine = prisma()
    for volume in range(21):
        data[..., volume] = carried(data[..., volume], affine, np.eye(3), (0, volume / 5, 0))
    motion = motion_of(data, bvals, bvecs, affine)
    assert motion.moved.size
    assert motion.largest_shift == pytest.approx(4, abs=0.7)


@needs_real_scans
@pytest.mark.parametrize("fault", ["eddy currents", "scaling", "dropout", "blank", "NaN", "noise"])
def test_other_faults_do_not_pass_for_motion(fault):
    data, bvals, bvecs, affine = prisma()
    rng = np.random.default_rng(0)
    for volume in range(1, 21):
        matrix, gradient = np.eye(3), bvecs[:, volume]
        if fault == "eddy currents":
            matrix[1] += 0.05 * gradient
            shift = 0, gradient @ [2, 2, 1], 0
            data[..., volume] = carried(data[..., volume], affine, matrix, shift)
        elif fault == "scaling":
            matrix[1, 1] += rng.uniform(-0.05, 0.05)
            data[..., volume] = carried(data[..., volume], affine, matrix, (0, 0, 0))
    if fault == "dropout":
        data[:, :, 18::2, 5] *= 0.2
    elif fault in ("blank", "NaN"):
        data[..., 5] = 0 if fault == "blank" else np.nan
    elif fault == "noise":
        data = rician(data, 60, rng)
    motion = motion_of(data, bvals, bvecs, affine)
    assert not motion.moved.size
    assert not motion.strays.size
    assert motion.largest_shift < 3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"snr": 5},
        {"shells": {0: 1, 1000: 6}},
        {"shells": {0: 1, 3000: 30}, "snr": 4},
        {"shells": {0: 2, 1000: 12, 6000: 20}, "snr": 10},
    ],
    ids=str,
)
def test_contrast_and_noise_at_high_b_do_not_pass_for_motion(options):
    assert passes_as_still(*synthetic(**options))


def test_fibres_that_run_in_circles_do_not_pass_for_rotation():
    """Their image turns with the gradient, and a round outline does not show that it is still."""
    bvals, bvecs = gradient_scheme({0: 2, 3000: 60})
    x, y, z = np.indices((36, 36, 36)) - 17.5
    tangent = np.stack([-y, x, 0 * z], axis=-1) / np.hypot(x, y)[..., None]
    radius = np.sqrt(x**2 + y**2 + z**2)[..., None]
    diffusivity = np.where(radius < 12, 4e-4 + 1e-3 * (tangent @ bvecs.T) ** 2, 8e-4)
    data = 1000 * np.exp(-bvals * diffusivity) * (radius < 15)
    data = rician(data.astype(np.float32), 20, np.random.default_rng(0))
    assert passes_as_still(data, bvals, bvecs, np.diag([-4.0, 4, 4, 1]))


def test_a_shell_that_moved_as_a_whole_is_found():
    data, bvals, bvecs, affine = synthetic(shells={0: 2, 700: 16, 1400: 12}, snr=30)
    data[..., 18:] = np.roll(data[..., 18:], 1, axis=0)
    motion = motion_of(data, bvals, bvecs, affine)
    assert motion.moved.tolist() == list(range(18, 30))
    np.testing.assert_allclose(motion.shifts[18:].mean(axis=0), (-3.5, 0, 0), atol=0.5)


@pytest.mark.parametrize("shape", [(12, 12, 12), (30, 30, 30), (40, 40, 1), (5, 5, 40)])
def test_pure_noise_has_no_motion_to_measure(shape):
    bvals, bvecs = gradient_scheme({0: 2, 1000: 18})
    noise = rician(np.zeros((*shape, 20), np.float32), 1, np.random.default_rng(0))
    assert motion_of(noise, bvals, bvecs, np.eye(4)) is None


def test_absent_slices_are_no_movement():
    data, *rest = synthetic()
    data[:, :, 14:24, 7] = np.nan
    motion = motion_of(data, *rest)
    assert not (motion.moved.size or motion.strays.size)
    assert np.abs(motion.shifts[7]).max() < 0.5


@pytest.mark.parametrize("shape", [(12, 12, 12), (16, 14, 10), (20, 20, 3)])
def test_a_uniform_scan_without_noise_is_still(shape):
    bvals, bvecs = gradient_scheme({0: 2, 1000: 30})
    signal = 1000 * np.exp(-bvals * (bvecs**2 @ [1.7e-3, 3e-4, 3e-4]))
    assert passes_as_still(np.tile(signal.astype("f4"), (*shape, 1)), bvals, bvecs, np.eye(4))
