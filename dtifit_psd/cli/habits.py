"""Meet the habits of other tools' users: single-dash words, and calls without a subcommand.

To click, `-force` is the cluster `-f -o rce`, which would send every subject to one prefix.
"""

import os
import shlex
from pathlib import Path

import click

from dtifit_psd.models import REGISTRY, own_maps

# What MRtrix3's and other tools' options are here.
HONOURED = {"nthreads": "--jobs", "overwrite": "--force"}
COUNTERPARTS = {
    "ols": "--method ols",
    "wls": "--method wls",
    "iter": "--method iwls, or --method wls for no reweighting",
    "b0": "--maps default, which has S0",
    "constrain": "no option, as the constraint is the default",
    "directions": "no option, as the constraint holds in every direction",
    "predicted_signal": "--maps default,predicted",
    "bvalue_scaling": "--bvec-norm scale-b or --bvec-norm ignore",
    "fslgrad": "--bvecs BVECS --bvals BVALS",
    "vector": "--maps V1,V2,V3",
    "value": "--maps L1,L2,L3",
    "modulate": "no option, as V1 to V3 have unit length",
    **dict.fromkeys(("output", "outdir", "outfile", "outprefix"), "--out"),
    **{name.lower(): f"--maps {name}" for name in ("FA", "ADC", "AD", "RD", "CL", "CP", "CS")},
    **{word: f"--model {spec.name}" for spec in REGISTRY for word in spec.other_spellings},
    **{
        m.name.lower(): f"--model {s.name} --maps {m.name}"
        for s in REGISTRY
        for m in own_maps(s)
        if m.summarised
    },
}
WITHOUT_COUNTERPART = ("info", "debug", "config", "num", "strides", "datatype", "version")
SHORTEST_ABBREVIATION = 3  # MRtrix3 takes any unique start of a word; -fo and -fq are clusters
FSL_FLAGS = ("-k", "--data", "--save_tensor")


def is_image_name(word: str) -> bool:
    from dtifit_psd.io.files import IMAGE_SUFFIXES

    return word.lower().endswith(IMAGE_SUFFIXES)


def _takes_next_word(word: str, options: dict[str, click.Option]) -> bool:
    """Whether the following word belongs to this option or cluster, whatever it looks like."""
    if not word.startswith("-"):
        return False
    names = [word] if word.startswith("--") else [f"-{letter}" for letter in word[1:]]
    for position, name in enumerate(names, 1):
        option = options.get(name)
        if option and not option.is_flag:
            value_is_optional = isinstance(option.flag_value, str)
            return position == len(names) and not value_is_optional
    return False


def _long_spelling(word: str, options: dict[str, click.Option], ctx: click.Context) -> str:
    """Our spelling of a single-dash word, or the word itself if it is a cluster."""
    name, equals, value = word[1:].partition("=")
    for spelling in (f"--{name}", f"--{name.replace('_', '-')}", HONOURED.get(name, "")):
        if spelling in options:
            return spelling + equals + value

    ours = {spelling[2:]: spelling for spelling in options if spelling.startswith("--")}
    known = dict.fromkeys(WITHOUT_COUNTERPART, "") | COUNTERPARTS | HONOURED | ours
    abbreviates = len(name) >= SHORTEST_ABBREVIATION
    meant = [full for full in known if full == name or (abbreviates and full.startswith(name))]
    if not meant:
        return word
    remedy = known[min(meant, key=len)]
    applies = remedy and (not remedy.startswith("--") or remedy.split()[0].rstrip(",") in options)
    advice = f"Use {remedy}" if applies else "It has no counterpart in this command"
    raise click.UsageError(f"{word} is another tool's spelling. {advice}.", ctx)


def respell(args: list[str], command: click.Command, ctx: click.Context) -> list[str]:
    """The arguments with single-dash words as `command` spells them; others' words are refused."""
    parameters = (p for p in command.get_params(ctx) if isinstance(p, click.Option))
    options = {spelling: option for option in parameters for spelling in option.opts}
    waiting, respelled = list(args), []
    while waiting and waiting[0] != "--":
        word = waiting.pop(0)
        if word in ("-fslgrad", "--fslgrad") and "--bvecs" in options:
            if len(waiting) < 2 or any(name.startswith("-") for name in waiting[:2]):
                raise click.UsageError(f"{word} takes two files: BVECS BVALS.", ctx)
            respelled += ["--bvecs", waiting.pop(0), "--bvals", waiting.pop(0)]
            continue
        if word == "-nthreads" and waiting[:1] == ["0"]:  # MRtrix3's way to say one
            waiting[0] = "1"
        if len(word) > 2 and word.startswith("-") and not word.startswith("--"):
            word = _long_spelling(word, options, ctx)
        respelled.append(word)
        if waiting and _takes_next_word(word, options):
            respelled.append(waiting.pop(0))
    return respelled + waiting


def suggest_command(args: list[str]) -> str | None:
    """The whole command that was probably meant, where the subcommand was left out."""
    if any(word.partition("=")[0] in FSL_FLAGS for word in args):
        command, args = "fsl", args[1:] if args[0] == "dtifit" else args
    elif os.path.isdir(args[0]) and next(Path(args[0]).glob("sub-*"), None):
        command = "batch"
    elif any(map(is_image_name, args)) and (args[0].startswith("-") or is_image_name(args[0])):
        command = "fit"
    else:
        return None
    return shlex.join(["dtifit-psd", command, *args])
