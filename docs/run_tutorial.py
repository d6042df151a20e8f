"""Run the commands of tutorial.md, for its test and for its pictures."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).resolve().parent
STEP = re.compile(r"^```sh\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.M | re.S)
NOT_RUN = "# Not run"
SEPARATOR = "-- end of step --"


class Step(NamedTuple):
    commands: str
    shown: str  # the output that the page gives for them, if any
    printed: str


def run_tutorial(folder: Path) -> list[Step]:
    """Run every step in one shell, with `folder` standing for the clone. A failure raises."""
    steps = STEP.findall((DOCS / "tutorial.md").read_text())
    steps = [(commands, shown) for commands, shown in steps if not commands.startswith(NOT_RUN)]
    (folder / "examples").symlink_to(DOCS.parent / "examples")
    script = f"echo '{SEPARATOR}'\n".join(commands for commands, _ in steps)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", f"exec 2>&1\n{script}"],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"A step of the tutorial failed:\n{done.stdout}")
    outputs = done.stdout.split(f"{SEPARATOR}\n")
    return [Step(*step, printed) for step, printed in zip(steps, outputs, strict=True)]
