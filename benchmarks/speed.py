"""Time whole commands beside MRtrix3 and DIPY, and check the speed and memory targets.

python benchmarks/speed.py                    # everything: half an hour
python benchmarks/speed.py clinical research  # named scans
python benchmarks/speed.py path/to/folder     # dwi.nii.gz, dwi.bval, dwi.bvec, mask.nii.gz
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import click
import scans
from measure import OURS, Targets, hardware, interleaved, peak_megabytes, table

from dtifit_psd.models.design import build_design
from dtifit_psd.models.settings import FitSettings
from dtifit_psd.notes import Notes
from dtifit_psd.phantom import Phantom
from dtifit_psd.pipeline.chunks import Job
from dtifit_psd.pipeline.loading import load_voxels
from dtifit_psd.pipeline.passes import fit_in_chunks
from dtifit_psd.pipeline.request import Inputs
from dtifit_psd.pipeline.scan import open_scan

SPEEDUPS = {
    ("clinical", "gzip"): {"MRtrix3": 4, "DIPY": 10},
    ("research", "gzip"): {"MRtrix3": 4, "DIPY": 10},
    ("hcp", "gzip"): {"MRtrix3": 5},
    ("hcp", "plain"): {"MRtrix3": 6},
}


def against_peers(name: str, form: str, work: Path, repeats: int, targets: Targets) -> list[object]:
    folder = scans.scan_folder(name, work)
    dwi = folder / "dwi.nii.gz" if form == "gzip" else scans.uncompressed(folder, work)
    with tempfile.TemporaryDirectory(dir=work) as out:
        tools = {"ours": scans.ours, "MRtrix3": scans.mrtrix, "DIPY": scans.dipy}
        commands = {tool: command(folder, dwi, Path(out)) for tool, command in tools.items()}
        slow = {"DIPY": 1, "MRtrix3": 3} if name == "hcp" else {"DIPY": 3}
        memory = {tool: peak_megabytes(command) for tool, command in commands.items()}
        took = interleaved(commands | {"floor": scans.floor(dwi)}, repeats, slow)
    for peer, goal in SPEEDUPS.get((name, form), {}).items():
        targets.at_least(f"{name}, {form}: times {peer}'s speed", took[peer] / took["ours"], goal)
    targets.at_most(f"{name}, {form}: time over the floor", took["ours"] / took["floor"], 1.5)
    if (name, form) == ("hcp", "gzip"):
        targets.at_most("hcp, gzip: GB", memory["ours"] / 1000, 1.5)
    cells = [f"{took[tool]:.2f} s, {memory[tool]:.0f} MB" for tool in tools]
    return [name, form, *cells, f"{took['floor']:.2f} s", f"{took['ours'] / took['floor']:.2f}"]


def cost_of_constraint(name: str, work: Path, repeats: int, targets: Targets) -> None:
    folder = scans.scan_folder(name, work)
    for mask, goal in ((True, 1.05), (False, 1.25)):
        with tempfile.TemporaryDirectory(dir=work) as out:
            commands = {
                solver: scans.ours(
                    folder, folder / "dwi.nii.gz", Path(out, solver), "--solver", solver, mask=mask
                )
                for solver in ("predictor-corrector", "none")
            }
            with_it, without = interleaved(commands, 3 if name == "hcp" else 3 * repeats).values()
        label = f"{name}, {'masked' if mask else 'no mask'}: time over `--solver none`"
        targets.at_most(label, with_it / without, goal)


def start_up(targets: Targets) -> None:
    commands = {flag: [[*OURS, flag]] for flag in ("--help", "--version")}
    took = interleaved(commands | {"bare": [[sys.executable, "-c", "pass"]]}, 15)
    for flag in commands:
        targets.at_most(f"`{flag}`: seconds over bare Python", took[flag] - took["bare"], 0.15)


def scaling(work: Path, targets: Targets) -> None:
    phantoms = {
        "base": Phantom((96, 96, 40), {0: 2, 1000: 30}),
        "voxels": Phantom((96 * 2, 96 * 2, 100), {0: 2, 1000: 30}),
        "volumes": Phantom((96, 96, 40), {0: 20, 1000: 300}),
    }
    with tempfile.TemporaryDirectory(dir=work) as out:
        commands = {}
        for name, phantom in phantoms.items():
            phantom.write(folder := Path(out, name))
            commands[name] = scans.ours(folder, folder / "dwi.nii.gz", folder)
        took = interleaved(commands, 3)
        memory = {name: peak_megabytes(command) for name, command in commands.items()}
    for name in ("voxels", "volumes"):
        targets.at_most(f"ten times the {name}: time", took[name] / took["base"], 11)
        targets.at_most(f"ten times the {name}: memory", memory[name] / memory["base"], 11)


def second_core(folder: Path, targets: Targets) -> None:
    scan = open_scan(Inputs(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz"), Notes())
    _, voxels = load_voxels(scan, 2, lambda count: None)
    job = Job(build_design(scan.table, FitSettings()), tuple(scans.MAPS.split(",")), masked=True)
    took: dict[int, list[float]] = {1: [], 2: []}
    for jobs in (1, 2) * 7:
        started = time.perf_counter()
        fit_in_chunks(job, voxels, jobs)
        took[jobs].append(time.perf_counter() - started)
    speedup = statistics.median(took[1]) / statistics.median(took[2])
    targets.at_least("hcp, fitting stage: speed-up from `--jobs 2`", speedup, 1.7)


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--work", type=Path, default=Path(tempfile.gettempdir(), "dtifit-psd-benchmarks"))
@click.option("--repeats", default=5)
def main(names: tuple[str, ...], work: Path, repeats: int) -> None:
    work.mkdir(parents=True, exist_ok=True)
    print(hardware(), end="\n\n")
    rows, targets = [], Targets()
    for name in names or scans.STAND_INS:
        for form in ("gzip", "plain"):
            rows.append(against_peers(name, form, work, repeats, targets))
            print(*rows[-1], sep=" | ", file=sys.stderr)
        cost_of_constraint(name, work, repeats, targets)
        if name == "hcp":
            second_core(scans.scan_folder(name, work), targets)
    if not names:
        start_up(targets)
        scaling(work, targets)
    print(table(["Scan", "Files", "dtifit-psd", "MRtrix3", "DIPY", "Floor", "Over floor"], rows))
    print(targets)


if __name__ == "__main__":
    main()
