"""Which of the maps that rest on the noise or on a pair a fit can give, judged before any work."""

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.design import Design

FROM_THE_NOISE = ("noise", "error bars")  # values of `MapSpec.needs`


def _why_no_noise(design: Design) -> str | None:
    from dtifit_psd.uncertainty.residuals import volume_groups

    if volume_groups(design.table):
        return None
    return (
        f"the noise cannot be estimated from {len(design.matrix)} volumes, which a tensor fits "
        "exactly; it takes a second reference volume or a seventh direction"
    )


def why_unavailable(name: str, design: Design, has_pair: bool = False) -> str | None:
    """Why this fit cannot give the map `name`, as a clause for a message; None if it can."""
    spec = design.model.spec
    if (needs := spec.map_named[name].needs) == "a reversed pair" and not has_pair:
        return "it takes --reversed, or joined series of opposite phase encoding"
    if needs not in FROM_THE_NOISE:
        return None
    if needs == "error bars" and design.settings.denoise:
        return (
            "much of a denoised map's error is what it took from the neighbours, which the noise "
            "does not tell; fit without --denoise for error bars"
        )
    return spec.lacks.get(needs) or _why_no_noise(design)


def require_available(maps: tuple[str, ...], design: Design, has_pair: bool = False) -> None:
    """Raise InputError unless the fit can give every one of `maps`, and denoise if asked to."""
    if design.settings.denoise and (reason := _why_no_noise(design)):
        raise InputError(f"{design.table.name}: cannot denoise, as {reason}. Drop --denoise.")
    for name in maps:
        if reason := why_unavailable(name, design, has_pair):
            raise InputError(f"The map {name} cannot be made: {reason}.")
