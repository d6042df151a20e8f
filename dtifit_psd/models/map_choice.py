"""Which maps the words of `--maps` stand for, given the model. Imports no NumPy."""

from collections.abc import Iterable
from typing import NamedTuple

from dtifit_psd.errors import SettingError
from dtifit_psd.models.settings import (
    DEFAULT_MAPS,
    EXTRA_KURTOSIS_MAPS,
    EXTRA_MAPS,
    KURTOSIS_MAPS,
    UNCERTAINTY_MAPS,
    FitSettings,
)

TENSOR_MAPS = (*DEFAULT_MAPS, *EXTRA_MAPS, *UNCERTAINTY_MAPS)
EVERY_MAP = (*TENSOR_MAPS, *KURTOSIS_MAPS, *EXTRA_KURTOSIS_MAPS)
MAP_SETS = ("default", "all")
SYNONYMS = {"ADC": "MD"}  # MRtrix3's name


class MapChoice(NamedTuple):
    maps: tuple[str, ...]
    optional: tuple[str, ...]  # those that came only with "all": left out if they cannot be made


def choose_maps(
    words: Iterable[str], settings: FitSettings, tensor_default: tuple[str, ...] = DEFAULT_MAPS
) -> MapChoice:
    """Expand "default", "all" and synonyms, in order and without repeats. No words is "default"."""
    is_kurtosis = settings.model == "dki"
    every = EVERY_MAP if is_kurtosis else TENSOR_MAPS
    default = tensor_default + KURTOSIS_MAPS if is_kurtosis else tensor_default
    maps: list[str] = []
    named: set[str] = set()
    for word in list(words) or ["default"]:
        if word == "all":
            maps += every
            continue
        names = default if word == "default" else (SYNONYMS.get(word, word),)
        if names[0] not in EVERY_MAP:
            raise SettingError(f"There is no map {word!r}. Choose from {', '.join(every)}.")
        if names[0] not in every:
            raise SettingError(f"The map {word} needs --model dki. Add that, or drop the map.")
        maps += names
        named.update(names)
    unique = tuple(dict.fromkeys(maps))
    return MapChoice(unique, tuple(name for name in unique if name not in named))
