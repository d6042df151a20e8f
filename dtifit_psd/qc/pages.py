"""Fill in an HTML template. Every value is escaped, so a user's text stays text."""

from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from dtifit_psd.version import __version__


def render_page(template: str, **values: Any) -> str:
    """The page from a file of qc/templates. A value that it uses and lacks is an error."""
    environment = Environment(
        loader=ChoiceLoader(
            [PackageLoader("dtifit_psd.qc"), PackageLoader("dtifit_psd", "models")]
        ),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **values)
