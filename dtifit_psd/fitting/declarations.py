"""How a map and a model are declared. Imports no NumPy, so that `--help` can read them.

The command line, the record, headers, sidecars, the report and the study table all go by these.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

DIFFUSIVITY, SIGNAL, NUMBER = "mm^2/s", "arbitrary", "1"  # units, as BIDS writes them


class MapSpec(NamedTuple):
    name: str
    description: str
    units: str = NUMBER
    display: tuple[float, float] | None = None  # for viewers; None takes it from the values
    # "always" is written by default, and "single" too but for a study. "internal" is not offered.
    written: Literal["always", "single", "on request", "internal"] = "on request"
    kind: Literal["scalar", "vector", "colour", "tensor", "quartic", "volumes"] = "scalar"
    dtype: Literal["float", "flag", "uint8", "int16"] = "float"
    # What it takes besides the fitted parameters.
    needs: Literal["samples", "noise", "error bars", "alignment", "a reversed pair"] | None = None
    before_denoising: bool = False  # it describes the samples, or serves to check them
    signed: bool = False  # negative values are sound
    summarised: bool = False  # its median is recorded, and shown in the report and the study
    least_spread: float | None = None  # if given, a study flags the scans far from its median


class OptionSpec(NamedTuple):
    """A field of `FitSettings` that only one model heeds."""

    name: str
    choices: tuple[str, ...]
    help: str
    sidecar_key: str


@dataclass(frozen=True)
class ModelSpec:
    """`folder`, under models/, holds `model.py` with its `Model`, and `report.html`."""

    name: str
    folder: str
    title: str
    description: str
    bids_label: str
    help: str
    maps: tuple[MapSpec, ...]
    constraint_is_rare: bool = True  # in a sound scan
    is_log_linear: bool = True  # if not, its `Model.fit` does the whole of a fit to the signal
    # Its denoiser fits the samples again in each round, and so can correct the noise floor.
    denoises_samples: bool = False
    options: tuple[OptionSpec, ...] = ()
    refuses: Mapping[tuple[str, object], str] = field(default_factory=dict)  # setting and value
    lacks: Mapping[str | None, str] = field(default_factory=dict)  # why, by a map's `needs`
    other_spellings: tuple[str, ...] = ()  # other tools' options for it
    phantom: str = "PHANTOM"  # the one of phantom.py that the demo fits

    @cached_property
    def map_named(self) -> dict[str, MapSpec]:
        return {spec.name: spec for spec in self.maps}

    def names(self, *written: str) -> tuple[str, ...]:
        """Of the maps that are written so; by default, of all that a user may ask for."""
        written = written or ("always", "single", "on request")
        return tuple(spec.name for spec in self.maps if spec.written in written)
