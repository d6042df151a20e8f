"""Time whole commands, and sample the memory of their process trees."""

import compileall
import os
import platform
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

import dtifit_psd

Command = list[list[object]]  # processes, run one after the other
OURS = [Path(sys.executable).with_name("dtifit-psd")]
SHARED = Path(__file__).resolve().parents[2] / "shared"


def hardware() -> str:
    """Also compiles the package's bytecode, as pip does for all but an editable install."""
    compileall.compile_dir(Path(dtifit_psd.__file__).parent, quiet=1)
    name = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    version = subprocess.check_output([*OURS, "--version"], text=True).strip()
    cores = len(os.sched_getaffinity(0))
    return f"{name}, {cores} cores, Python {platform.python_version()}, {version}"


def seconds(command: Command) -> float:
    os.sync()  # so that no run pays for writing back another's files
    started = time.perf_counter()
    for words in command:
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{words} failed:\n{done.stderr}")
    return time.perf_counter() - started


def interleaved(
    commands: dict[str, Command], repeats: int, limits: dict[str, int] | None = None
) -> dict[str, float]:
    """Median seconds. The commands take turns, so that drift in the machine touches them all."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    for turn in range(repeats):
        for name, command in commands.items():
            if turn < (limits or {}).get(name, repeats):
                times[name].append(seconds(command))
    return {name: statistics.median(each) for name, each in times.items()}


def peak_megabytes(command: Command) -> float:
    """Peak proportional set size of the tree, which counts shared pages once. Sampling slows the
    command, so this is a run of its own."""
    peak = 0
    for words in command:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = psutil.Popen(list(map(str, words)), **quiet)
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                tree = [process, *process.children(recursive=True)]
                total = sum(member.memory_full_info().pss for member in tree)
                # A fork or an exit between two readings would count shared pages twice.
                if len(process.children(recursive=True)) == len(tree) - 1:
                    peak = max(peak, total)
            time.sleep(0.01)
    return peak / 1e6


def table(header: list[str], rows: list[list[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


class Targets:
    """Measured figures beside their targets, printed as a table."""

    def __init__(self) -> None:
        self.rows: list[list[object]] = []

    def at_least(self, what: str, value: float, goal: float) -> None:
        self.rows.append([what, f"{value:.2f}", f"≥ {goal}", verdict(value >= goal)])

    def at_most(self, what: str, value: float, goal: float) -> None:
        self.rows.append([what, f"{value:.2f}", f"≤ {goal}", verdict(value <= goal)])

    def __str__(self) -> str:
        return table(["Measure", "Result", "Target", ""], self.rows)
