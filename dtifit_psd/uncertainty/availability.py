"""Which of the maps that rest on the noise or on a pair a fit can give, judged before any work."""

from typing import cast

from dtifit_psd.errors import InputError
from dtifit_psd.fitting.design import Design
from dtifit_psd.models.settings import FitSettings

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
    return cast(FitSettings, design.settings).lacks(needs) or _why_no_noise(design)


def require_available(maps: tuple[str, ...], design: Design, has_pair: bool = False) -> None:
    """Raise InputError unless the fit can give every one of `maps`, and denoise if asked to."""
    if design.settings.denoise and (reason := _why_no_noise(design)):
        raise InputError(f"{design.table.name}: cannot denoise, as {reason}. Drop --denoise.")
    for name in maps:
        if reason := why_unavailable(name, design, has_pair):
            raise InputError(f"The map {name} cannot be made: {reason}.")
