"""Describe the package's interface as plain data, so that a release's can be stored and compared.

python tests/interface.py > tests/released/interface-VERSION.json
"""

import enum
import inspect
import json
import pkgutil
from importlib import import_module

import click

import dtifit_psd
from dtifit_psd.cli.main import main

PLAIN = (str, int, float, bool, type(None))


def _parameters(function):
    """Each parameter's name and kind, and its default where that is a plain value."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        entry = {"name": parameter.name, "kind": parameter.kind.name}
        if parameter.default is not parameter.empty:
            entry["default"] = parameter.default if isinstance(parameter.default, PLAIN) else "..."
        described.append(entry)
    return described


def describe(thing):
    if isinstance(thing, enum.EnumType):
        return {"members": {member.name: member.value for member in thing}}
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    return {"parameters": _parameters(thing)}


def exports():
    names = (name for name in dtifit_psd.__all__ if name != "__version__")
    return {name: describe(getattr(dtifit_psd, name)) for name in names}


def modules():
    """The public functions and classes that each module defines."""
    found = {}
    for listed in pkgutil.walk_packages(dtifit_psd.__path__, "dtifit_psd."):
        if "libkernel" not in listed.name:
            found[listed.name] = [
                name
                for name, value in vars(import_module(listed.name)).items()
                if (inspect.isclass(value) or inspect.isfunction(value))
                and value.__module__ == listed.name
                and not name.startswith("_")
            ]
    return found


def _option(option):
    kind = getattr(option.type, "item", option.type)
    return {
        "is_flag": option.is_flag,
        "default": option.default if isinstance(option.default, PLAIN) else None,
        "choices": list(getattr(kind, "choices", [])),
    }


def commands():
    return {
        name: {
            spelling: _option(option)
            for option in command.params
            if isinstance(option, click.Option)
            for spelling in option.opts
        }
        for name, command in main.commands.items()
    }


if __name__ == "__main__":
    print(json.dumps({"exports": exports(), "modules": modules(), "commands": commands()}))
