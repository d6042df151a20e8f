"""From a table and the settings to the design of the model that they name."""

from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.gradients.table import GradientTable, RawTable, interpret
from dtifit_psd.models.kurtosis.scheme import check_kurtosis_scheme, supports_kurtosis
from dtifit_psd.models.tensor.scheme import warn_of_high_shells
from dtifit_psd.notes import Notes


def interpret_for_model(
    raw: RawTable,
    volumes: int,
    options: TableOptions,
    notes: Notes,
    image_name: str = "data",
    model: str = "dti",
) -> GradientTable:
    table = interpret(raw, volumes, options, notes, image_name)
    b = table.bvals, table.bvecs, table.reference_b
    if model == "dki":
        check_kurtosis_scheme(*b, table.name, table.bvecs_name, notes)
    else:
        warn_of_high_shells(*b, table.name, notes, supports_kurtosis(*b))
    return table
