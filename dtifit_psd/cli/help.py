"""`--help` with a command's options grouped by purpose."""

import click

from dtifit_psd.models import REGISTRY

OF_MODELS = " ".join(option.name for spec in REGISTRY for option in spec.options)
GENERAL = "Running"  # the heading of every option that is not listed
HEADINGS = {
    "The dataset": "participant_label join dry_run",
    "The scan": "bvals bvecs grad mask",
    "Outputs": "out maps report regions region_names tensor_format no_compress",
    "Motion and distortion": "align reversed phase_axis",
    "Denoising": "denoise denoise_strength noise_floor",
    "The model and its fit": f"model {OF_MODELS} method s0 weights grad_dev",
    "Volumes and their table": "bmax shells exclude b0_threshold b_units bvec_norm flip",
    GENERAL: "",
    "The solver": "solver min_eigenvalue tol max_iter gamma sigma",
}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown = {p.name: entry for p in self.get_params(ctx) if (entry := p.get_help_record(ctx))}
        groups = {
            heading: [shown.pop(name) for name in names.split() if name in shown]
            for heading, names in HEADINGS.items()
        }
        for heading, entries in (groups | {GENERAL: list(shown.values())}).items():
            if entries:
                with formatter.section(heading):
                    formatter.write_dl(entries)
