"""Our NIfTI header against nibabel's, which the commands do without."""

import sys

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import SAMPLE, run

from dtifit_psd.imaging.grid import Grid
from dtifit_psd.io.nifti import REAL_TYPES, NiftiHeader

KINDS = {
    (1, False): nib.Nifti1Header,
    (1, True): nib.nifti1.Nifti1PairHeader,
    (2, False): nib.Nifti2Header,
    (2, True): nib.nifti2.Nifti2PairHeader,
}


@pytest.mark.parametrize(("version", "pair"), KINDS)
@pytest.mark.parametrize("dtype", REAL_TYPES.values())
def test_a_blank_header_has_nibabels_bytes(version, pair, dtype):
    theirs = KINDS[version, pair]()
    theirs.set_data_shape((3, 4, 5, 1, 6))
    theirs.set_data_dtype(dtype)
    theirs.set_slope_inter(1, 0)
    theirs["vox_offset"] = 0 if pair else theirs.single_vox_offset
    ours = NiftiHeader.blank(version, (3, 4, 5, 1, 6), np.dtype(dtype), pair)
    assert ours.binaryblock == theirs.binaryblock


@pytest.mark.parametrize("version", [1, 2])
def test_every_field_lies_where_nibabel_has_it(version):
    theirs = KINDS[version, False].template_dtype.fields
    ours = NiftiHeader.blank(version, (1,), np.dtype("f4")).fields.dtype.fields
    assert len(ours) > 30
    assert {
        name: place for name, place in ours.items() if name != "unused"
    }.items() <= theirs.items()


@given(st.integers(0, 999), st.sampled_from([1, 2]), st.sampled_from("<>"), st.booleans())
def test_geometry_and_type_are_read_as_nibabel_reads_them(seed, version, byte_order, half_turn):
    rng = np.random.default_rng(seed)
    turn = Rotation.random(1, rng).as_rotvec()[0]
    turn *= np.pi / np.linalg.norm(turn) if half_turn else 1
    spacing = rng.uniform(0.1, 5, 3) * rng.choice([-1, 1], 3)
    affine = nib.affines.from_matvec(Rotation.from_rotvec(turn).as_matrix() * spacing, [4, -5, 6])
    theirs = KINDS[version, False](endianness=byte_order)
    theirs.set_data_dtype(rng.choice(list(REAL_TYPES.values())))
    theirs.set_qform(affine)
    theirs.set_sform(affine)
    ours = NiftiHeader.parse(theirs.binaryblock + bytes(200))
    assert ours.real_type == theirs.get_data_dtype()
    np.testing.assert_array_equal(ours.get_sform(), theirs.get_sform())
    np.testing.assert_allclose(ours.get_qform(), theirs.get_qform(), atol=1e-6)
    assert Grid((2, 2, 2), affine, True).axes == "".join(nib.aff2axcodes(affine))


def test_other_attributes_are_nibabels():
    header = NiftiHeader.blank(1, (3, 4, 5), np.dtype("i2"))
    header.set_zooms((2, 3, 4))
    assert header["pixdim"][1:4].tolist() == [2, 3, 4]
    assert header.get_data_shape() == (3, 4, 5)


def test_a_fit_of_nifti_files_loads_no_slow_library(tmp_path):
    words = ["fit", str(SAMPLE / "dwi.nii.gz"), "--mask", "auto", "--out", str(tmp_path / "dti")]
    script = (
        "import sys; from dtifit_psd.cli.main import main\n"
        f"main({words}, standalone_mode=False); print(*sys.modules)"
    )
    loaded = set(run(sys.executable, "-c", script).stdout.split())
    assert "numpy" in loaded
    assert not loaded & {"nibabel", "scipy", "dipy", "matplotlib", "numpy.ma"}
