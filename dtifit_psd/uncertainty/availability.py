"""Which of the maps that rest on the noise a fit can give, judged before any work."""

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.design import Design
from dtifit_psd.uncertainty import ERROR_BARS, NOISE_MAPS


def _why_no_noise(design: Design) -> str | None:
    from dtifit_psd.uncertainty.residuals import volume_groups

    if volume_groups(design.table):
        return None
    return (
        f"the noise cannot be estimated from {len(design.matrix)} volumes, which a tensor fits "
        "exactly; it takes a second reference volume or a seventh direction"
    )


def why_unavailable(name: str, design: Design) -> str | None:
    """Why this fit cannot give the map `name`, as a clause for a message; None if it can."""
    if name not in (*NOISE_MAPS, *ERROR_BARS):
        return None
    if name in ERROR_BARS and design.settings.denoise:
        return (
            "much of a denoised map's error is what it took from the neighbours, which the noise "
            "does not tell; fit without --denoise for error bars"
        )
    if name in ERROR_BARS and design.settings.model != "dti":
        return (
            "error bars do not follow the constraints of --model dki; "
            "fit the lower shells with --model dti for them"
        )
    return _why_no_noise(design)


def require_available(maps: tuple[str, ...], design: Design) -> None:
    """Raise InputError unless the fit can give every one of `maps`, and denoise if asked to."""
    if design.settings.denoise and (reason := _why_no_noise(design)):
        raise InputError(f"{design.table.name}: cannot denoise, as {reason}. Drop --denoise.")
    for name in maps:
        if reason := why_unavailable(name, design):
            raise InputError(f"The map {name} cannot be made: {reason}.")
