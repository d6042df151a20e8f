"""Kinds of option that click lacks: lists, ranges, choices in any case, and groups of options."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


class CommaList(click.ParamType):
    """Values of one type, with commas or spaces between them."""

    name = "list"

    def __init__(self, item: click.ParamType) -> None:
        self.item = item

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not (words := value.replace(",", " ").split()):
            self.fail("the list is empty.", param, ctx)
        return tuple(self.item.convert(word, param, ctx) for word in words)


class VolumeRange(click.ParamType):
    """A volume's number, or a range of them with both ends included: 3-5, or MRtrix3's 3:5."""

    name = "volumes"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not (ends := re.fullmatch(r"(\d{1,5})[-:](\d{1,5})", value)):
            return (click.INT.convert(value, param, ctx),)
        first, last = int(ends[1]), int(ends[2])
        if first > last:
            self.fail(f"{value} runs backwards. Write {last}-{first}.", param, ctx)
        return range(first, last + 1)


class Named(click.Choice):
    """A choice in any letter case, listed in its own."""

    def __init__(self, choices: Any) -> None:
        super().__init__(tuple(choices))

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        plain = value.lower().translate(str.maketrans("²µμ", "2uu", "^")).replace("colour", "color")
        spelled = next((name for name in self.choices if name.lower() == plain), value)
        return super().convert(spelled, param, ctx)


def list_option(
    names: str | tuple[str, ...],
    item: click.ParamType,
    metavar: str,
    help: str,
    finish: Callable[[tuple[Any, ...]], tuple[Any, ...]] = tuple,
) -> Any:
    """Takes commas, and may be repeated."""

    def join(ctx: click.Context, param: click.Parameter, lists: Any) -> tuple[Any, ...]:
        items = tuple(item for given in lists for item in given)
        return tuple(dict.fromkeys(finish(items)))  # without repeats

    names = (names,) if isinstance(names, str) else names
    return click.option(
        *names, type=CommaList(item), multiple=True, callback=join, metavar=metavar, help=help
    )


def group(*options: Any) -> Callable[[Command], Command]:
    """One decorator that adds all of `options` to a command, in this order."""

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate
