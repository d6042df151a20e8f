"""FSL dtifit's variants of the tensor model, for `dtifit-psd fsl`. They are not in the registry."""

from dataclasses import replace
from functools import partial

from dtifit_psd.fitting.declarations import MapSpec
from dtifit_psd.models import tensor

_own = partial(MapSpec, written="internal")
DIRECTIONAL_MAPS = ("kurt1", "kurt2", "kurt3")
FSL_MAPS = ("FA", "MD", "MO", "S0", "L1", "L2", "L3", "V1", "V2", "V3")
MAPS = (
    _own("kurt", "One kurtosis for all directions", display=(0, 2)),
    *(_own(name, "Kurtosis along an eigenvector", display=(0, 2)) for name in DIRECTIONAL_MAPS),
    _own("cnicope", "Coefficients of the confounds", kind="volumes"),
    _own("bvals", "Each voxel's b-values", "s/mm^2", kind="volumes", needs="samples"),
)
SPEC = replace(tensor.SPEC, folder="fsl", maps=(*tensor.MAPS, *MAPS))
