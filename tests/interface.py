"""Describe the package's interface as plain data, so that a release's can be stored and compared.

python tests/interface.py > tests/released/interface-VERSION.json
"""

import enum
import inspect
import json
import pkgutil
import warnings
from importlib import import_module

import click
import numpy as np
from dipy.core.gradients import gradient_table

import dtifit_psd
from dtifit_psd import phantom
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


def _public(names):
    return sorted({name for name in names if not name.startswith("_")})


def phantoms():
    """The calls that `phantom` takes, those of its classes' methods included."""
    found = {}
    for name in _public(vars(phantom)):
        if callable(thing := getattr(phantom, name)) and thing.__module__ == phantom.__name__:
            found[name] = describe(thing)
            for method in _public(vars(thing)):
                if inspect.isfunction(function := getattr(thing, method)):
                    found[f"{name}.{method}"] = describe(function)
    return found


def instances():
    """A real object of each exported class that has attributes, and of `Phantom`."""
    head = phantom.Phantom((6, 6, 6), {0: 2, 1000: 20, 2000: 20}, snr=40)
    data = np.stack(list(head.volumes()), axis=-1)
    bvals, bvecs = phantom.gradient_scheme(head.shells)
    with warnings.catch_warnings(action="ignore", category=dtifit_psd.InputWarning):
        model = dtifit_psd.PositiveTensorModel(gradient_table(bvals, bvecs=bvecs))
        model.fit(data)
        return {
            "FitResult": dtifit_psd.fit(data, bvals, bvecs),
            "PositiveTensorModel": model,
            "Solution": dtifit_psd.project(dtifit_psd.unpack(np.eye(6)), -np.ones(6)),
            "Status": dtifit_psd.Status.FITTED,
            "Outcome": next(iter(dtifit_psd.Outcome)),
            "Phantom": head,
        }


def attributes():
    """The public attributes of `instances`, less those inherited from other packages."""
    found = {}
    for name, instance in instances().items():
        own = [kind for kind in type(instance).__mro__ if kind.__module__.startswith("dtifit_psd")]
        found[name] = _public(key for owner in (instance, *own) for key in vars(owner))
    return found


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
    parts = exports, modules, commands, phantoms, attributes
    print(json.dumps({part.__name__: part() for part in parts}))
