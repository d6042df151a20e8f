"""`dtifit-psd fsl`: FSL dtifit's command line, as a set of options on the one fitting path."""

import os
from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli import options as shared
from dtifit_psd.cli.fit import fit_and_summarise
from dtifit_psd.errors import InputError, SettingError
from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.models.fsl import FSL_MAPS
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.request import Inputs, Outputs

CODECS = {"": None, "_GZ": "gz", "_BZ2": "bz2", "_ZST": "zst"}
OUTPUT_TYPES = {
    f"NIFTI{digit}{pair}{ending}": Storage("fsl", bool(codec), version, bool(pair), codec or "gz")
    for digit, version in (("", 1), ("2", 2))
    for pair in ("", "_PAIR")
    for ending, codec in CODECS.items()
}
OPTIONAL_MAPS = {
    "save_tensor": "tensor",
    "sse": "sse",
    "kurt": "kurt",
    "cni": "cnicope",
    "savebvals": "bvals",
}
# FSL reads these only under --littlebit.
BOX_FLAGS = "-x --xmin -X --xmax -y --ymin -Y --ymax -z --zmin -Z --zmax"


def _with_extension(name: str | None) -> Path | None:
    """FSL's image names may lack an extension, or have another than the file's."""
    from dtifit_psd.io.files import IMAGE_SUFFIXES, NIFTI_SUFFIXES

    if name is None:
        return None
    stem = next((name.removesuffix(end) for end in IMAGE_SUFFIXES if name.endswith(end)), name)
    if stem != name and os.path.lexists(name):
        return Path(name)
    headers = (stem + end for end in NIFTI_SUFFIXES if not end.startswith(".img"))
    found = [path for path in headers if os.path.lexists(path)]
    if len(found) > 1:
        raise InputError(
            f"{name}: both {found[0]} and {found[1]} exist. Give the full name of one."
        )
    return Path(found[0] if found else name)


def _storage() -> Storage:
    name = os.environ.get("FSLOUTPUTTYPE") or "NIFTI_GZ"
    if name not in OUTPUT_TYPES:
        raise SettingError(f"FSLOUTPUTTYPE is {name}. Set it to one of {', '.join(OUTPUT_TYPES)}.")
    return OUTPUT_TYPES[name]


def _required(short: str, long: str, help: str) -> Any:
    return click.option(short, long, required=True, metavar="NAME", help=help)


@click.command(short_help="Take FSL dtifit's flags and write its files.")
@_required("-k", "--data", "The diffusion series.")
@_required("-o", "--out", "The outputs' base name.")
@_required("-m", "--mask", "The brain mask.")
@_required("-r", "--bvecs", "The directions.")
@_required("-b", "--bvals", "The b-values.")
@click.option("-w", "--wls", is_flag=True, help="Weight by the measured signal squared.")
@click.option("--sse", is_flag=True, help="Write the sum of squared errors.")
@click.option("--save_tensor", is_flag=True, help="Write the tensor.")
@click.option("--kurt", is_flag=True, help="Fit and write a mean kurtosis term.")
@click.option("--kurtdir", is_flag=True, help="Fit and write kurtosis along each eigenvector.")
@click.option("--cni", type=shared.FILE, metavar="NAME", help="Confounds, one row a volume.")
@click.option("--gradnonlin", metavar="NAME", help="Gradient nonlinearity: nine volumes.")
@click.option("--savebvals", is_flag=True, help="Write each voxel's b-values.")
@click.option("-V", "--verbose", is_flag=True, help="Print progress and a summary.")
@click.option("--littlebit", is_flag=True, hidden=True)
@click.option(*BOX_FLAGS.split(), "box", multiple=True, hidden=True)
def fsl(**options: Any) -> None:
    """Run as FSL's dtifit does, with its flags, file names, signal floor and FSLOUTPUTTYPE, but
    with every tensor positive. Like dtifit, it overwrites without asking.

    \b
    Example:
      dtifit-psd fsl -k data -o dti -m nodif_brain_mask -r bvecs -b bvals --save_tensor
    """
    if options["littlebit"]:
        raise SettingError("--littlebit is not supported. Restrict the mask to the region instead.")
    kurtdir = options["kurtdir"]
    if kurtdir and (options["wls"] or options["cni"]):
        raise SettingError("--kurtdir cannot be combined with --wls or --cni. Drop one of them.")
    inputs = Inputs(
        _with_extension(options["data"]) or Path(),
        Path(options["bvals"]),
        Path(options["bvecs"]),
        mask=_with_extension(options["mask"]),
        grad_dev=_with_extension(options["gradnonlin"]),
        confounds=options["cni"],
        table=TableOptions(bvec_norm="ignore"),
    )
    method = "wls" if options["wls"] else "ols"
    kurt = options["kurt"] or kurtdir
    settings = FitSettings(method, fsl_rules=True, kurtosis=kurt, directional_kurtosis=kurtdir)
    maps = FSL_MAPS + tuple(name for flag, name in OPTIONAL_MAPS.items() if options[flag])
    if kurtdir:
        maps += ("kurt1", "kurt2", "kurt3")
    outputs = Outputs(options["out"], maps, _storage(), force=True)
    fit_and_summarise(inputs, settings, outputs, shared.jobs(options), not options["verbose"])
