"""Write a finished fit: its maps, sidecars and record appear together or not at all."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dtifit_psd.io.image import Image
from dtifit_psd.io.output.map_files import map_suffixes, write_map
from dtifit_psd.io.output.staging import Stage, staged
from dtifit_psd.io.voxels import Tick
from dtifit_psd.models.map_choice import needs_alignment
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes, name_count
from dtifit_psd.pipeline.record import Record, as_json, read_record
from dtifit_psd.pipeline.request import Outputs
from dtifit_psd.threads import map_on_threads

MOST_WRITERS = 8


def _map_paths(outputs: Outputs, name: str) -> list[Path]:
    ending = outputs.map_ending(name)
    return [outputs.named(ending + suffix) for suffix in map_suffixes(name, outputs.storage)]


def planned_files(outputs: Outputs, report: bool) -> list[Path]:
    """The files, besides the record, without which a run is not complete."""
    maps = [path for name in outputs.maps for path in _map_paths(outputs, name)]
    return [*maps, *outputs.sidecars(), *([outputs.report] if report else [])]


def alignment_files(outputs: Outputs, settings: FitSettings) -> list[Path]:
    """The motion's table, and the gradient table of the map `aligned` if that is written."""
    endings = ["motion.tsv"] if settings.align else []
    if "aligned" in outputs.maps:
        endings += [outputs.map_ending("aligned") + suffix for suffix in (".bval", ".bvec")]
    return [outputs.named(ending) for ending in endings]


@contextmanager
def staged_outputs(
    outputs: Outputs,
    sources: Iterable[Path],
    notes: Notes,
    extras: Sequence[Path] = (),
    jobs: int = 1,
) -> Iterator[Stage]:
    """Claim the maps, sidecars, `extras` and record, and put them in place when the block ends.

    Raises before the block if one of them exists without `outputs.force`, or is among `sources`.
    """
    files = [*planned_files(outputs, report=False), *extras]
    writers = min(jobs, MOST_WRITERS)
    with staged([*files, outputs.record], sources, outputs.force, outputs.wait, writers) as stage:
        _note_leftovers(outputs, files, notes)
        yield stage


def _note_leftovers(outputs: Outputs, files: list[Path], notes: Notes) -> None:
    earlier, ours = read_record(outputs.record).get("files", {}), {path.name for path in files}
    if stale := [n for n in earlier if n not in ours and (outputs.record.parent / n).exists()]:
        text = (
            f"this run does not replace {name_count(len(stale), 'file')} of an earlier run, such "
            f"as {stale[0]}, which may not match it"
        )
        notes.about_run("leftovers", outputs.prefix, text)


def write_maps(
    stage: Stage,
    outputs: Outputs,
    maps: Mapping[str, np.ndarray],
    index: np.ndarray,
    like: Image,
    jobs: int = 1,
    tick: Tick = lambda count: None,
) -> None:
    """Write `outputs.maps`, each (components, voxels) over the voxels numbered `index` of `like`.

    `tick` is told how many files each map took.
    """

    def write(name: str) -> None:
        paths = [stage.path(path) for path in _map_paths(outputs, name)]
        write_map(
            paths, name, maps[name], None if needs_alignment(name) else index, like, outputs.storage
        )
        tick(len(paths))

    largest_first = sorted(outputs.maps, key=lambda name: -maps[name].nbytes)
    map_on_threads(write, largest_first, min(jobs, MOST_WRITERS))


def write_record(
    stage: Stage, outputs: Outputs, record: Record, tick: Tick = lambda count: None
) -> None:
    """Write the sidecars, and last the record, to which every other file's size is added."""
    for path, content in outputs.sidecars().items():
        stage.path(path).write_text(as_json(content), encoding="utf-8")
        tick(1)
    files = [path for path in stage.outputs if path != outputs.record]
    record["files"] = {path.name: stage.path(path).stat().st_size for path in files}
    stage.path(outputs.record).write_text(as_json(record))
    tick(1)
