"""Which maps the words of `--maps` stand for, given the model. Imports no NumPy."""

from collections.abc import Iterable
from typing import NamedTuple

from dtifit_psd.errors import SettingError
from dtifit_psd.models import DECLARED_MAPS, REGISTRY, own_maps
from dtifit_psd.models.settings import DEFAULT_MAPS, FitSettings

EVERY_MAP = tuple(dict.fromkeys(name for spec in REGISTRY for name in spec.names()))
MAP_SETS = ("default", "all")
SYNONYMS = {"ADC": "MD"}  # MRtrix3's name


class MapChoice(NamedTuple):
    maps: tuple[str, ...]
    optional: tuple[str, ...]  # those that came only with "all": left out if they cannot be made


def needs_alignment(name: str) -> bool:
    """Such a map covers the whole grid, and comes from the volumes rather than from the fit."""
    return name in DECLARED_MAPS and DECLARED_MAPS[name].needs in ("alignment", "a reversed pair")


def choose_maps(
    words: Iterable[str], settings: FitSettings, tensor_default: tuple[str, ...] = DEFAULT_MAPS
) -> MapChoice:
    """Expand "default", "all" and synonyms, in order and without repeats. No words is "default"."""
    every = [n for n in settings.spec.names() if settings.align or not needs_alignment(n)]
    default = (*tensor_default, *(m.name for m in own_maps(settings.spec) if m.written == "always"))
    maps: list[str] = []
    named: set[str] = set()
    for word in list(words) or ["default"]:
        if word == "all":
            maps += every
            continue
        names = default if word == "default" else (SYNONYMS.get(word, word),)
        if names[0] not in EVERY_MAP:
            raise SettingError(f"There is no map {word!r}. Choose from {', '.join(every)}.")
        if names[0] not in every and needs_alignment(names[0]):
            raise SettingError(f"The map {word} needs --align. Add that, or drop the map.")
        if names[0] not in every:
            model = next(spec.name for spec in REGISTRY if names[0] in spec.map_named)
            raise SettingError(f"The map {word} needs --model {model}. Add that, or drop the map.")
        maps += names
        named.update(names)
    unique = tuple(dict.fromkeys(maps))
    return MapChoice(unique, tuple(name for name in unique if name not in named))
