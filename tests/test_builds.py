"""The whole kernel builds without warnings and agrees with its twins: with GCC and with Clang, for
aarch64 under an emulator, and under the sanitizers."""

import os
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, needs, run

BUILD = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"][0]
TOOLS = ROOT / "tests/builds"
CROSS_GCC = "aarch64-linux-gnu-gcc"


def build_kernel(folder, *compiler_and_flags):
    compiler, *flags = compiler_and_flags
    flags = "-shared", "-fPIC", *BUILD["extra-compile-args"], "-Werror", *flags
    sources = [ROOT / source for source in BUILD["sources"]]
    run(compiler, *flags, *sources, "-lm", "-o", folder / "kernel.so")
    return folder / "kernel.so"


def run_twins(*command, **variables):
    """Return the routines that were called, each with its instruction set."""
    environment = os.environ | variables
    environment.pop("DTIFIT_PSD_KERNEL", None)
    done = run(sys.executable, TOOLS / "run_twins.py", *command, env=environment, cwd=ROOT)
    return done.stdout.splitlines()[-1].split()[1:]


def runtime_file(compiler, name):
    """A library that comes with a compiler. Without it the test is skipped."""
    path = Path(run(compiler, f"-print-file-name={name}").stdout.strip())
    if not path.is_absolute():
        pytest.skip(f"{compiler} has no {name}")
    return path.resolve()


@pytest.mark.parametrize("compiler", [pytest.param(c, marks=needs(c)) for c in ("gcc", "clang")])
def test_a_native_build(compiler, tmp_path):
    assert "solve_baseline" in run_twins(build_kernel(tmp_path, compiler))


@needs(CROSS_GCC)
@needs("qemu-aarch64")
@pytest.mark.parametrize(
    "compiler",
    [
        pytest.param([CROSS_GCC], id="gcc"),
        pytest.param(["clang", "--target=aarch64-linux-gnu"], id="clang", marks=needs("clang")),
    ],
)
def test_an_aarch64_build(compiler, tmp_path):
    system_root = runtime_file(CROSS_GCC, "libc.so.6").parents[1]
    run(CROSS_GCC, "-O2", "-Wall", "-Werror", TOOLS / "driver.c", "-ldl", "-o", tmp_path / "driver")
    emulated_driver = "qemu-aarch64", "-L", system_root, tmp_path / "driver"
    called = run_twins(*emulated_driver, build_kernel(tmp_path, *compiler))
    assert {name.rpartition("_")[2] for name in called} == {"baseline"}


@needs("gcc")
@pytest.mark.skipif(sys.platform != "linux", reason="it preloads the sanitizer's runtime")
def test_it_is_clean_under_the_sanitizers(tmp_path):
    runtime = runtime_file("gcc", "libasan.so")
    flags = "-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    built = build_kernel(tmp_path, "gcc", *flags)
    called = run_twins(built, LD_PRELOAD=str(runtime), ASAN_OPTIONS="detect_leaks=0")
    assert "solve_baseline" in called
