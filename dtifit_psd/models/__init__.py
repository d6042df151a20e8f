"""The registry of signal models. Imports no NumPy: a model's code loads when it is first fitted."""

from dtifit_psd.fitting.declarations import MapSpec, ModelSpec
from dtifit_psd.models import freewater, fsl, kurtosis, tensor

REGISTRY = (
    tensor.SPEC,  # the default
    kurtosis.SPEC,
    freewater.SPEC,
)
MODELS = {spec.name: spec for spec in REGISTRY}
DEFAULT_MODEL = REGISTRY[0]
DECLARED_MAPS = {each.name: each for spec in (*REGISTRY, fsl.SPEC) for each in spec.maps}


def own_maps(model: ModelSpec) -> list[MapSpec]:
    """Those that the default model does not give."""
    return [each for each in model.maps if each.name not in DEFAULT_MODEL.map_named]
