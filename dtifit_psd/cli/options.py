"""Options that several commands share, and the settings that they make."""

from collections.abc import Callable
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import Any

import click

from dtifit_psd.cli.habits import is_image_name
from dtifit_psd.cli.help import GroupedCommand
from dtifit_psd.cli.option_types import CommaList as CommaList
from dtifit_psd.cli.option_types import Command, Named, VolumeRange, group, list_option
from dtifit_psd.fitting.settings import (
    DENOISERS,
    METHODS,
    NOISE_FLOORS,
    PHASE_AXES,
    S0_RULES,
    SOLVERS,
)
from dtifit_psd.gradients.options import AXES, B_UNITS, BVEC_NORMS, TableOptions
from dtifit_psd.io.output.storage import TENSOR_FORMATS, Storage
from dtifit_psd.models import MODELS, REGISTRY, own_maps
from dtifit_psd.models.map_choice import EVERY_MAP, MAP_SETS, SYNONYMS
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.pipeline.request import Inputs, Series

Options = dict[str, Any]
BESIDE = "\0"  # a bare --bvals or --bvecs; no file can have this name
FILE = click.Path(path_type=Path, readable=False)  # the readers give better errors than click


def _setting(name: str, kind: Any, help: str) -> Any:
    default = getattr(FitSettings, name.removeprefix("--").replace("-", "_"))
    return click.option(name, type=kind, default=default, show_default=True, help=help)


def _table_file(name: str, what: str) -> Any:
    help = f"FSL {what}. Without FILE, or if left out, the file beside the image is used."
    return click.option(
        name, is_flag=False, flag_value=BESIDE, multiple=True, metavar="[FILE]", help=help
    )


scan_files = group(
    click.argument("dwi", type=FILE, nargs=-1, required=True),
    _table_file("--bvals", "b-values"),
    _table_file("--bvecs", "directions"),
    click.option(
        "--grad",
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="An MRtrix table (x y z b, world axes), or b-matrices.",
    ),
    click.option(
        "-m",
        "--mask",
        metavar="FILE|auto|none",
        help="Voxels to fit; auto finds the brain. Default: none, so every voxel with signal.",
    ),
)
table_options = group(
    click.option("--bmax", type=float, metavar="B", help="Use volumes up to this b (plus 2%)."),
    list_option("--shells", click.FLOAT, "0,1000", "Use these shells, each within 5% or 50 s/mm2."),
    list_option(
        "--exclude",
        VolumeRange(),
        "3-5,16",
        "Leave out these volumes, counted from 0.",
        finish=lambda ranges: tuple(number for numbers in ranges for number in numbers),
    ),
    click.option(
        "--b0-threshold",
        type=float,
        metavar="B",
        help="The largest b of a reference volume. Default: found from the table.",
    ),
    click.option(
        "--b-units",
        type=Named(B_UNITS),
        help="Units of the b-values. Default: by their size.",
    ),
    click.option(
        "--bvec-norm",
        type=Named(BVEC_NORMS),
        help="For directions far from unit length: keep b, or scale it by the length squared.",
    ),
    list_option("--flip", Named(AXES), "x|y|z", "Negate this axis of the table as given."),
)
model_option = _setting("--model", Named(MODELS), "; ".join(spec.help for spec in REGISTRY) + ".")

fit_options = group(
    model_option,
    *(
        _setting("--" + option.name.replace("_", "-"), Named(option.choices), option.help)
        for spec in REGISTRY
        for option in spec.options
    ),
    click.option(
        "--align",
        is_flag=True,
        help="Correct head motion, eddy currents and, given a reversed pair, distortion.",
    ),
    click.option(
        "--phase-axis",
        type=Named(PHASE_AXES),
        help="The voxel axis of phase encoding. Default: the JSON sidecar's, the header's, or "
        "else found from the data.",
    ),
    _setting(
        "--denoise",
        Named(DENOISERS),
        "Denoise each tensor with its neighbours: local (usually best) or tgv. Default: none.",
    ),
    click.option(
        "--denoise-strength",
        type=float,
        metavar="X",
        help="Greater smooths more; the data usually choose 0.5 to 4. "
        "Default: chosen from the data.",
    ),
    _setting(
        "--noise-floor",
        Named(NOISE_FLOORS),
        f"With --denoise and {' or '.join(s.name for s in REGISTRY if s.denoises_samples)}: "
        "allow for the noise floor of magnitude images. auto does so "
        "where the scan still has one.",
    ),
    _setting("--method", Named(METHODS), "The estimator. Use robust for scans with dropout."),
    _setting("--s0", Named(S0_RULES), "Fit S0, or take the mean reference volume."),
    _setting(
        "--solver",
        Named(SOLVERS),
        "How the constraint is solved; none keeps the unconstrained fit.",
    ),
    _setting("--gamma", float, "Width of the solver's neighbourhood, between 0 and 1."),
    _setting("--sigma", float, "The centring parameter of short-step. Default: 1 - gamma/sqrt(3)."),
    _setting("--tol", float, "The relative duality gap within which a voxel counts as optimal."),
    _setting("--max-iter", int, "The most solver iterations for one voxel."),
    _setting("--min-eigenvalue", float, "The floor on eigenvalues, in mm2/s."),
)
jobs_option = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(min=1),
    metavar="N",
    help="Cores to use. Default: what the scheduler, cgroup or CPU affinity grants.",
)
region_names_option = click.option(
    "--region-names",
    type=FILE,
    metavar="FILE",
    help="The labels' names: a BIDS dseg.tsv or a FreeSurfer colour table.",
)
force_option = click.option("-f", "--force", is_flag=True, help="Overwrite existing outputs.")
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")


def output_options(default_maps: tuple[str, ...]) -> Callable[[Command], Command]:
    """The options that choose the maps, their storage and the report."""
    further = {s.name: [m.name for m in own_maps(s) if m.written == "always"] for s in REGISTRY}
    others = [name for name in EVERY_MAP if name not in chain(default_maps, *further.values())]
    with_models = (
        f"with --model {name} {', '.join(maps)}" for name, maps in further.items() if maps
    )
    help = (
        f"Maps to write. Default: {', '.join(default_maps)}, and {', and '.join(with_models)}, "
        f"together called default. Also: {', '.join(others)}."
    )
    return group(
        list_option("--maps", Named((*EVERY_MAP, *SYNONYMS, *MAP_SETS)), "FA,MD,...|all", help),
        click.option(
            "--tensor-format",
            type=Named(TENSOR_FORMATS),
            default=Storage.tensor_format,
            show_default=True,
            help="Order, frame and container of the tensor, and frame of V1 to V3.",
        ),
        click.option("--no-compress", is_flag=True, help="Write .nii rather than .nii.gz."),
        click.option(
            "--report", is_flag=True, help="Also write a one-file HTML report of the fit."
        ),
    )


def _from_options(kind: Any, options: Options) -> Any:
    return kind(**{f.name: options[f.name] for f in fields(kind) if f.name in options})


def fit_settings(options: Options) -> FitSettings:
    if options.get("reversed"):
        options = options | {"align": True}
    return _from_options(FitSettings, options)


def table_choices(options: Options) -> TableOptions:
    return _from_options(TableOptions, options)


def storage(options: Options) -> Storage:
    return Storage(options["tensor_format"], compress=not options["no_compress"])


def jobs(options: Options) -> int:
    """The cores to use: --jobs, or else all that have been granted."""
    from dtifit_psd.resources import granted_cores

    return options.get("jobs") or granted_cores()


def _is_no_mask(name: str) -> bool:
    return name == "none" and not Path(name).is_file()


def _as_tuple(value: Any) -> tuple[Any, ...]:
    if value is None:
        return ()
    return value if isinstance(value, tuple) else (value,)


def _table_paths(options: Options, name: str, count: int) -> list[Path | None]:
    """One file, or None, for each of `count` series. A lone one is offered to the first."""
    given = _as_tuple(options[name])
    if count == 1:
        given = given[-1:]  # as with any option, the last one counts
    if len(given) not in (0, 1, count):
        raise click.UsageError(
            f"--{name} was given {len(given)} times for {count} series. Give it once for each, or "
            "once for all their volumes together."
        )
    paths = [None if word == BESIDE else Path(word) for word in given]
    return paths + [None] * (count - len(paths))


def scan_inputs(options: Options) -> Inputs:
    """The files that the options of `scan_files` name."""
    if options["grad"] and (options["bvals"] or options["bvecs"]):
        raise click.UsageError("Give either --grad, or --bvals and --bvecs.")
    # An empty name is an unset shell variable, and must not pass for an absent option.
    if empty := [name for name in ("bvals", "bvecs", "mask") if "" in _as_tuple(options[name])]:
        raise click.UsageError(f"--{empty[0]} was given an empty file name.")
    images = _as_tuple(options["dwi"])
    tables = (_table_paths(options, name, len(images)) for name in ("bvals", "bvecs", "grad"))
    first, *more = map(Series, images, *tables)
    mask = options["mask"]
    is_file = mask not in (None, "auto") and not _is_no_mask(mask)
    return Inputs(
        first.dwi,
        first.bvals,
        first.bvecs,
        first.grad,
        mask=Path(mask) if is_file else None,
        auto_mask=mask == "auto",
        weights=options.get("weights"),
        grad_dev=options.get("grad_dev"),
        table=table_choices(options),
        more_series=tuple(more),
        reversed=options.get("reversed"),
        regions=options.get("regions"),
        region_names=options.get("region_names"),
    )


class ScanCommand(GroupedCommand):
    """Lets the image follow a bare --bvals or --bvecs, which would take it as their file."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        images = [at for at, word in enumerate(args) if is_image_name(word)]
        swallowed = [at for at in images if at and args[at - 1] in ("--bvals", "--bvecs")]
        # After the scan, an image in that place is a mistake, which the table's reader names.
        scans = [at for at in images if at == 0 or not self._takes_value(args[at - 1])]
        if swallowed and not (scans and scans[0] < swallowed[0]):
            args = [*args[: swallowed[0]], BESIDE, *args[swallowed[0] :]]
        return super().parse_args(ctx, list(args))

    def _takes_value(self, word: str) -> bool:
        options = (option for option in self.params if isinstance(option, click.Option))
        return any(word in option.opts and not option.is_flag for option in options)
