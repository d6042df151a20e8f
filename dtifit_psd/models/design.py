"""From the settings to the model that they name, its checked table, and its design."""

from importlib import import_module

import numpy as np

from dtifit_psd.fitting.design import Design, design_of
from dtifit_psd.fitting.signal_model import SignalModel
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import GradientTable, RawTable, interpret
from dtifit_psd.models import DEFAULT_MODEL
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes


def load_model(settings: FitSettings, table: GradientTable | None = None) -> SignalModel:
    module = import_module(f"dtifit_psd.models.{settings.spec.folder}.model")
    return module.Model(settings, table.bvals.max() if table else 0.0)


def interpret_for_model(
    raw: RawTable,
    volumes: int,
    options: TableOptions,
    notes: Notes,
    image_name: str = "data",
    model: str | FitSettings = DEFAULT_MODEL.name,
) -> GradientTable:
    """`interpret`, and then the checks of the model, which is given by its name or its settings."""
    table = interpret(raw, volumes, options, notes, image_name)
    settings = FitSettings(model=model) if isinstance(model, str) else model
    load_model(settings).check_scheme(table, notes)
    return table


def build_design(
    table: GradientTable, settings: FitSettings, confounds: np.ndarray | None = None
) -> Design:
    return design_of(load_model(settings, table), table, confounds)
