"""A damaged MRtrix or NRRD header gives an image that can be read and written, or a refusal."""

import re

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dtifit_psd.errors import InputError
from dtifit_psd.io.opening import open_image
from dtifit_psd.io.output.headers import nifti_header
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.io.voxels import read_signal
from dtifit_psd.notes import Notes

VOXELS = np.arange(1, 49, dtype="<i2").tobytes()
MRTRIX = """mrtrix image
dim: 2,3,2,4
vox: 2,2,2.5,nan
layout: -1,+2,+3,+0
datatype: Int16LE
transform: 1,0,0,-3
transform: 0,1,0,4
transform: 0,0,1,5
scaling: 0,2
dw_scheme: 0,0,0,0
dw_scheme: 1,0,0,1000
file: . 512
END
"""
NRRD = """NRRD0005
type: short
dimension: 4
space: LPS
sizes: 4 2 3 2
space directions: none (2,0,0) (0,2,0) (0,0,2.5)
kinds: list space space space
spacings: nan 2 2 2.5
endian: little
encoding: raw
byte skip: 0
line skip: 0
space units: "mm" "mm" "mm"
space origin: (1,2,3)
measurement frame: (1,0,0) (0,1,0) (0,0,1)
DWMRI_b-value:=1000
DWMRI_gradient_0000:=0 0 0
DWMRI_NEX_0000:=3
DWMRI_gradient_0003:=1 0 0
"""
HEADERS = {
    "mif": MRTRIX,
    "mih": MRTRIX.replace(". 512", "v1 0"),
    "nrrd": NRRD + "\n",
    "nhdr": NRRD.replace("gradient", "B-matrix").replace(" 0 0\n", " 0 0 0 0 0\n")
    + "data file: v%d 1 1 1\n",
}
WORDS = [
    *["", " ", "\n", "\0", "#", ":", ":=", ",", "(", ")", '"', "%", "%s", "é", "²", "\udcff", "."],
    *["0", "1", "-1", "3", "0.5", "1e25", "1e308", "1e-320", "nan", "inf", "9" * 18, "9" * 5000],
    *["none", "LIST", "bit", "cfloat32", "gzip", "bzip2", "text", "hex", "um", "END", "x" * 300],
]
EDITS = st.lists(st.tuples(st.integers(0, 400), st.none() | st.sampled_from(WORDS)), max_size=3)


def damaged(header, edits):
    """Each edit replaces one token by a word, or with None removes a line."""
    for place, word in edits:
        parts = header.splitlines(True) if word is None else re.findall(r"[\w.]+|\W", header)
        parts[place % len(parts)] = word or ""
        header = "".join(parts)
    return header.encode(errors="surrogateescape")


def read_everything(folder, kind, edits):
    header = damaged(HEADERS[kind], edits)
    content = {"mif": header.ljust(512, b"\0") + VOXELS, "nrrd": header + VOXELS}.get(kind, header)
    (folder / f"dwi.{kind}").write_bytes(content)
    (folder / "v1").write_bytes(VOXELS)
    image = open_image(folder / f"dwi.{kind}", Notes())
    index, samples = read_signal(image, np.arange(image.volumes))
    assert samples.shape == (image.volumes, len(index))
    written = nifti_header("FA", np.ones((1, 1), "f4"), image, Storage())
    assert np.isfinite(nib.Nifti1Header(written.binaryblock).get_best_affine()).all()
    if image.own_table:
        assert np.isfinite(image.own_table(Notes()).to_bvec_frame).all()
    return samples


@pytest.mark.parametrize("kind", HEADERS)
def test_the_sound_headers_are_read(tmp_path, kind):
    assert sorted(read_everything(tmp_path, kind, []).ravel()) == list(range(1, 49))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", HEADERS)
def test_damage_never_gives_a_traceback(tmp_path, kind):
    @settings(max_examples=250)
    @given(EDITS)
    def check(edits):
        try:
            read_everything(tmp_path, kind, edits)
        except InputError as error:
            assert str(tmp_path) in str(error)

    check()
