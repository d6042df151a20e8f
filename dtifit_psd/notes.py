"""Warnings and repairs, collected as data so that every front end can show and record them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

MOST_NAMED = 8


@dataclass
class Notes:
    """Each text is a sentence without its full stop. `on_warning` hears of a warning at once."""

    on_warning: Callable[[str], None] | None = None
    warnings: list[str] = field(default_factory=list)
    repairs: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        self.warnings.append(text)
        if self.on_warning:
            self.on_warning(text)

    def repair(self, text: str, warn: bool = True) -> None:
        """Note that an input was read otherwise than it stands; with `warn`, as a warning too."""
        self.repairs.append(text)
        if warn:
            self.warn(text)


def name_volumes(numbers: Iterable[int]) -> str:
    """For messages: "volume 3", or "volumes 3, 16", cut short when there are many."""
    names = [str(number) for number in numbers]
    rest = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    noun = "volume" if len(names) == 1 else "volumes"
    return f"{noun} {', '.join(names[:MOST_NAMED])}{rest}"


def name_count(count: int, noun: str) -> str:
    """For messages: "1 voxel", or "2,688 voxels"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def name_shape(shape: Iterable[int]) -> str:
    """For messages: "96x96x60"."""
    return "x".join(str(size) for size in shape)
