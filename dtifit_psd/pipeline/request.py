"""What a run is asked to do: its input files and its outputs. Imports no NumPy."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from dtifit_psd.gradients.options import TableOptions
from dtifit_psd.io.output.storage import Storage
from dtifit_psd.models.settings import DEFAULT_MAPS

if TYPE_CHECKING:
    from dtifit_psd.imaging.volumes import VolumeStage


@dataclass(frozen=True)
class Series:
    """One image and its table. Tables that are None are looked for in it and beside it."""

    dwi: Path
    bvals: Path | None = None
    bvecs: Path | None = None
    grad: Path | None = None


@dataclass(frozen=True)
class Inputs:
    """The first four fields are the first series. `more_series` are joined after it, in order."""

    dwi: Path
    bvals: Path | None = None
    bvecs: Path | None = None
    grad: Path | None = None
    mask: Path | None = None
    auto_mask: bool = False
    weights: Path | None = None
    grad_dev: Path | None = None
    confounds: Path | None = None
    table: TableOptions = field(default_factory=TableOptions)
    more_series: tuple[Series, ...] = ()
    stages: tuple["VolumeStage", ...] = ()  # applied to the whole volumes, before the mask
    reversed: Path | None = None  # references of the opposite phase encoding
    regions: Path | None = None
    region_names: Path | None = None

    @property
    def series(self) -> tuple[Series, ...]:
        return Series(self.dwi, self.bvals, self.bvecs, self.grad), *self.more_series


@dataclass(frozen=True)
class Outputs:
    """Files are named PREFIX_<map>; a subclass may name them otherwise."""

    prefix: str | Path
    maps: tuple[str, ...] = DEFAULT_MAPS
    storage: Storage = field(default_factory=Storage)
    force: bool = False
    wait: bool = False  # for another run that is writing the same files, rather than refuse
    # Those of `maps` that are left out, rather than refused, where the scan cannot give them.
    optional_maps: tuple[str, ...] = field(default=(), kw_only=True)
    unavailable_maps: tuple[str, ...] = field(default=(), kw_only=True)  # those that were left out
    lists_implausible: bool = field(default=False, kw_only=True)  # in the record
    command: tuple[str, ...] = field(default=(), kw_only=True)  # default: this process's own

    def named(self, ending: str) -> Path:
        return Path(f"{self.prefix}_{ending}")

    def map_ending(self, name: str) -> str:
        return name

    def sidecars(self) -> dict[Path, dict[str, object]]:
        """Further JSON files to write with the maps."""
        return {}

    def provenance(self) -> dict[str, object]:
        """Further entries for the record."""
        return {}

    @property
    def record(self) -> Path:
        return self.named("fit.json")

    @property
    def report(self) -> Path:
        return self.named("report.html")

    @property
    def regions(self) -> Path:
        return self.named("regions.tsv")
