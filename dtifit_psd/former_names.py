"""Every released name that has changed. The old one still works, with a DeprecationWarning.

An import hook serves the table, so no other module knows of an old name.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from operator import attrgetter
from types import ModuleType
from typing import Any

PACKAGE = "dtifit_psd."
# A row is a released module; then, in order, the modules in which to look for the names that it
# lost, and old=new for any of those that were renamed. A * stands for each name in the braces.
# Owner.old=new renames a keyword or an attribute of that module's own class or function.
TABLE = """
model
model.{constraint,fill,least_squares,maps,nonlinear,samples,screening,status} fitting.*
model.outliers fitting.robust.mixture
model.robust fitting.robust.weights
model.shell_model fitting.robust.shell_model
model.constraint fitting.design
model.{conditioning,frames,shells} gradients.*
model.{brain_mask,morphology} imaging.*
model.b_units gradients.units
model.conventions models.fsl.conventions fitting.conventions
model.design fitting.design models.design fitting.signal_model fitting.least_squares fitting.tensors
model.maps models.tensor.model
model.directional_kurtosis models.fsl.directional
model.fitting fitting.voxel_fit fitting.estimators VoxelFit=fit_voxels
model.gradients models.design gradients.table gradients.directions interpret=interpret_for_model
model.kurtosis
model.kurtosis.{cones,constraint,interior,maps,scheme} models.kurtosis.*
model.kurtosis.quartics fitting.quartics
model.map_choice models.map_choice
model.settings models.settings gradients.options fitting.settings models.fsl io.output.storage
model.tensors fitting.tensors gradients.directions
model.conditioning models.tensor.scheme
denoise.evidence denoise.likelihood evidence_rows=likelihood_rows DenoisedFit=denoised_fit
denoise.field denoise.field Belief=Gaussian
fitting.constraint Estimate.doubt=outlier_probability
fitting.least_squares predicted_weights.prior=sample_weights weighted_fit.prior=sample_weights
fitting.maps Maps.doubt=fit.estimate.outlier_probability Orientation.kurtosis_order=quartic_order
fitting.nonlinear refine.seen=observations
fitting.robust.weights RobustWeights.prior=sample_weights RobustWeights.doubt=outlier_probability
fitting.robust.weights is_outlier.doubt=probability robust_weights.seen=observations
fitting.samples Observations.prior=sample_weights observe.prior=sample_weights
fitting.voxel_fit VoxelFit.floor=chunk.floor VoxelFit.matrix=chunk.matrix
fitting.voxel_fit VoxelFit.stored=chunk.stored VoxelFit.screened=chunk.screened
cohort.index_page render_index.kurtosis_rows=second_rows
io.output.tensor_formats TensorFormat.kurtosis_order=quartic_order
io.{headers,locks,map_files,staging,storage,tensor_formats} io.output.*
io.{b_matrices,dialects,other_tables,spelling,text_table} io.tables.*
io.alignment io.same_grid
io.grid imaging.grid
io.image io.opening
io.table_agreement io.tables.agreement
io.table_conflicts io.tables.conflicts
io.tables io.tables.choice
kernel.kurtosis kernel.sum_of_squares
kernel.routines weighted_fit.prior=sample_weights
pipeline.chunks Fitted.tallies=slice_sums Job.tallies=slice_sums
pipeline.chunks pipeline.chunks TALLIES=SLICE_SUMS
pipeline.chunks Fitted.census=summary Job.probe_share=subsample_share
pipeline.reporter Reporter.tallies=slice_sums
pipeline.voxels Voxels.prior=sample_weights
pipeline.parallel pipeline.passes
pipeline.{spatial,writing} former_names
pipeline.scan pipeline.loading former_names
pipeline.references pipeline.pairs.references
pipeline.survey pipeline.outlier_rates
plausibility.brightness fitting.robust.leave_one_out former_names
plausibility.brightness plausibility.brightness stray_volumes=outlying_volumes
plausibility.brightness plausibility.trends plausibility.tissue_sample gain_step=unlisted_change
plausibility.census plausibility.summary Census=SampleSummary take_census=summarise_samples
plausibility.census probe_share=subsample_share
plausibility.probe plausibility.tissue_sample imaging.tissue Probe=TissueSample
plausibility.sampling imaging.subsampling
qc.causes qc.causes stray_volumes=outlying_volumes
qc.evidence qc.measurements Evidence=Measurements
qc.motion
qc.motion.{gradient_effects,points,registration,tracking}
qc.motion.estimate alignment.motion
qc.motion.points imaging.blur smooth=gaussian_blur
qc.overview alignment.coarse
qc.{pictures,planes,plots,sheets,thumbnail,views} qc.drawing.*
qc.views PicturedEvidence=PicturedMeasurements
denoise.stage Denoised.belief=posterior denoise.evidence=kept
fitting.fill Zeros.evidence=z_score
plausibility.contrast repeated_volumes.probe=sample shuffled_directions.probe=sample
plausibility.review review.census=summary
plausibility.summary SampleSummary.probes=subsample
qc.assessment assess.evidence=measured
qc.figures quality_figures.evidence=measured
qc.drawing.pictures Pictures.evidence=measured
uncertainty.lattice imaging.lattice
"""


def _rows() -> dict[str, list[str]]:
    rows: dict[str, list[str]] = {}
    for pattern, *words in map(str.split, TABLE.strip().splitlines()):
        stem, _, choices = pattern.rstrip("}").partition("{")
        for name in choices.split(","):
            rows.setdefault(PACKAGE + stem + name, []).extend(w.replace("*", name) for w in words)
    return rows


def _deprecate(old: str, new: str) -> None:
    warnings.warn(f"{old} is now {new}", DeprecationWarning, stacklevel=3)


def _accepting(function: Any, old: str, new: str) -> Any:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if old in keywords:
            _deprecate(old, new)
            keywords[new] = keywords.pop(old)
        return function(*arguments, **keywords)

    return call


def formerly(**new_names: str) -> Callable[[Any], Any]:
    """Decorate with old="new": a function's keywords, or a class's attributes and keywords."""

    def decorate(renamed: Any) -> Any:
        for old, new in new_names.items():
            if not isinstance(renamed, type):
                renamed = _accepting(renamed, old, new)
                continue
            setattr(renamed, old, _alias(old, new))
            for method in {"__new__", "__init__", "_replace"} & vars(renamed).keys():
                setattr(renamed, method, _accepting(getattr(renamed, method), old, new))
        return renamed

    return decorate


def _alias(old: str, new: str) -> property:
    def get(instance: Any) -> Any:
        _deprecate(old, new)
        return attrgetter(new)(instance)

    return property(get, lambda instance, value: setattr(instance, new, value))


def _moved(module: ModuleType, words: list[str], name: str) -> Any:
    """The `__getattr__` of a module in the table. Its submodules are left to the import system."""
    old = f"{module.__name__}.{name}"
    if not (name.startswith("__") or (hasattr(module, "__path__") and find_spec(old))):
        new = dict(word.split("=") for word in words if "=" in word).get(name, name)
        for home in (import_module(PACKAGE + word) for word in words if "=" not in word):
            if new in vars(home):
                _deprecate(old, f"{home.__name__}.{new}")
                return vars(home)[new]
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


class _Importer:
    """Loads the table's modules: an empty one for each that is gone."""

    rows = _rows()

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self.rows:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # a folder of stale bytecode is no module
            is_package = any(other.startswith(f"{name}.") for other in self.rows)
            return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]
        spec.loader.exec_module = partial(self.exec_module, run=spec.loader.exec_module)
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        """The default module will do."""

    def exec_module(self, module: Any, run: Callable[[Any], None] = lambda module: None) -> None:
        run(module)
        words = self.rows[module.__name__]
        module.__getattr__ = partial(_moved, module, words)
        for member, _, new in (word.partition("=") for word in words):
            if new and "." in member:
                owner, old = member.split(".")
                setattr(module, owner, formerly(**{old: new})(getattr(module, owner)))


def install() -> None:
    sys.meta_path.insert(0, _Importer())


# These have no successor with their arguments and results.


def residual_maker(matrix: Any) -> Any:
    projector = import_module(PACKAGE + "fitting.robust.leave_one_out").residual_projector(matrix)
    return projector @ import_module("numpy").eye(len(matrix))


def mean_weighted_image(scan: Any, index: Any, samples: Any) -> Any:
    mean = import_module(PACKAGE + "imaging.averaging").mean_of_present
    scaled = import_module(PACKAGE + "io.streaming").scaled
    return scan.image.grid.scatter(index, scaled(scan.image, mean(samples[~scan.table.reference])))


def save_fit(
    outputs: Any,
    maps: Any,
    index: Any,
    like: Any,
    record: Any,
    notes: Any,
    sources: Any = (),
    jobs: int = 1,
) -> None:
    writing = import_module(PACKAGE + "pipeline.writing")
    with writing.staged_outputs(outputs, sources, notes) as stage:
        writing.write_maps(stage, outputs, maps, index, like, jobs)
        writing.write_record(stage, outputs, record)


class SpatialFit:
    def __init__(self, job: Any, voxels: Any, one_pass: Any, jobs: int, progress: bool) -> None:
        fit_in_chunks = import_module(PACKAGE + "pipeline.passes").fit_in_chunks
        self.run = partial(fit_in_chunks, job, voxels, jobs, progress=progress)
