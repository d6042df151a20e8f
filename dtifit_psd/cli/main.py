"""The `dtifit-psd` command: its subcommands, its exit statuses and its process set-up."""

import gc
import os
import signal
import sys
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from dtifit_psd.cli import habits
from dtifit_psd.cli.batch import batch
from dtifit_psd.cli.check import check
from dtifit_psd.cli.demo import demo
from dtifit_psd.cli.fit import fit
from dtifit_psd.cli.fsl import fsl
from dtifit_psd.cli.launch import tune_interpreter
from dtifit_psd.cli.messages import printable, say
from dtifit_psd.cli.remedies import accepted_by
from dtifit_psd.errors import DtifitError, SettingError, is_out_of_memory, out_of_memory
from dtifit_psd.stopping import STOP_SIGNALS, stopped_by
from dtifit_psd.threads import BLAS_THREAD_VARIABLES
from dtifit_psd.version import __version__

if TYPE_CHECKING:
    from dtifit_psd.io.head_start import HeadStart


class Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and (command := self.commands.get(args[0])):
            own = click.Context(command, ctx, args[0])
            args = [args[0], *habits.respell(args[1:], command, own)]
        elif args and (meant := habits.suggest_command(args)):
            raise click.UsageError(f"A command is missing. Did you mean: {printable(meant)}", ctx)
        else:
            args = habits.respell(args, self, ctx)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except DtifitError as raised:
            error = raised
        except Exception as raised:
            if not is_out_of_memory(raised):
                raise
            error = out_of_memory()
        command = self.commands.get(ctx.invoked_subcommand or "", self)
        say(f"Error: {error.offering(accepted_by(command))}")
        raise click.exceptions.Exit(2 if isinstance(error, SettingError) else 1)


def _show_version(ctx: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from dtifit_psd.kernel import library

        try:
            click.echo(f"dtifit-psd {__version__} (kernel: {library.describe()})")
        except SettingError as error:
            raise click.UsageError(str(error)) from error
        ctx.exit()


@click.group(
    "dtifit-psd",
    cls=Commands,
    commands=[fit, check, fsl, batch, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the kernel in use.",
)
def main() -> None:
    """Fit diffusion tensors that are positive in every voxel, and exactly optimal.

    \b
    Examples:
      dtifit-psd demo demo
      dtifit-psd fit dwi.nii.gz --bvals --bvecs
      dtifit-psd fit dwi.nii.gz --align --mask auto --denoise local --report
    """


def _announce_stop(number: int) -> None:
    clear_bar = "\r\x1b[K" if os.isatty(2) else ""
    with suppress(OSError):  # after a hang-up there is no terminal
        os.write(2, f"{clear_bar}Stopped by {signal.Signals(number).name}.\n".encode())


def run(head_start: "HeadStart | None" = None) -> None:
    """Be the whole process. `head_start` may be inflating the scan of a `fit` already."""
    # BLAS starts a thread for every core of the node as it loads, which a cluster may forbid.
    for name in BLAS_THREAD_VARIABLES:
        os.environ[name] = "1"
    # One that is ignored, as under nohup, stays so.
    heeded = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    tune_interpreter()
    if os.path.basename(sys.argv[0]) == "dtifit":  # a link in place of FSL's own
        sys.argv.insert(1, "fsl")
    try:
        with stopped_by(heeded, _announce_stop):
            main(prog_name="dtifit-psd", obj=head_start)
    finally:
        gc.freeze()
