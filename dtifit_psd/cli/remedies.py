"""Which advice a command can take, read from its own options."""

from functools import partial

import click

from dtifit_psd.notes import Accepts, Remedy


def _takes(choices: dict[str, tuple[str, ...]], remedy: Remedy) -> bool:
    if remedy.option not in choices:
        return remedy.option is None
    return remedy.value is None or remedy.value in (choices[remedy.option] or [remedy.value])


def accepted_by(command: click.Command) -> Accepts:
    """The test of a remedy. It holds only names, so that it can be pickled for workers."""
    choices = {name: getattr(p.type, "choices", ()) for p in command.params for name in p.opts}
    return partial(_takes, choices)
