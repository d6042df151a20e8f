import shutil

import pytest
from hypothesis import settings
from support import INSTRUCTION_SETS, SAMPLE, Fit

from dtifit_psd.kernel import library

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(params=[*INSTRUCTION_SETS[:1], library.TWIN])
def both_paths(request, monkeypatch):
    """Run the test on the kernel and on its NumPy twin."""
    monkeypatch.setenv(library.CHOICE_VARIABLE, request.param)


@pytest.fixture
def scan(tmp_path):
    """A copy of the sample scan's folder, to alter at will."""
    return shutil.copytree(SAMPLE, tmp_path / "scan")


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The fit of the sample scan as it is."""
    return Fit(tmp_path_factory.mktemp("clean"), SAMPLE / "dwi.nii.gz")
