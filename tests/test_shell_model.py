"""The model that samples are judged against follows each shell, with no column to spare."""

import numpy as np
import pytest

from dtifit_psd.fitting.robust.shell_model import shell_model
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import RawTable, interpret
from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import gradient_scheme, spread_directions


def model_for(bvals, bvecs, confounds=None, **settings):
    table = interpret(RawTable(bvals, bvecs), len(bvals), TableOptions(), Notes())
    return shell_model(build_design(table, FitSettings(**settings), confounds))


def largest_misfit(matrix, values):
    return np.abs(matrix @ np.linalg.lstsq(matrix, values)[0] - values).max()


@pytest.mark.parametrize("s0", ["fit", "measured"])
@pytest.mark.parametrize("weighted_shells", [1, 2, 3, 5])
def test_each_shell_has_a_level_of_its_own(weighted_shells, s0):
    levels = [300, 1000, 2000, 3000, 6000][:weighted_shells]
    bvals, bvecs = gradient_scheme({0: 2} | dict.fromkeys(levels, 8))
    matrix = model_for(bvals, bvecs, s0=s0)
    assert matrix.shape[1] == 6 + weighted_shells
    for level in (0, *levels):
        assert largest_misfit(matrix, bvals == level) < 1e-8


def test_without_shells_it_follows_tissue_with_fluid():
    bvals = np.append(0, np.linspace(100, 5000, 60))
    matrix = model_for(bvals, spread_directions(61) * (bvals > 0)[:, None])
    decay = np.log(np.exp(-np.outer(bvals, [3e-3, 1e-3, 2e-4])) @ [0.5, 0.3, 0.2])
    assert largest_misfit(matrix, decay) < 0.01
    assert largest_misfit(matrix[:, -7:], decay) > 0.3


def test_it_spans_the_confounds():
    bvals, bvecs = gradient_scheme({0: 2, 1000: 20})
    drift = np.linspace(-1, 1, 22)[:, None]
    assert largest_misfit(model_for(bvals, bvecs, drift), drift) < 1e-8
