"""The project's own rules: one-way imports, and docs that match the product."""

import ast
import re
import runpy
from collections import Counter
from graphlib import TopologicalSorter

import pytest
from support import ROOT

from dtifit_psd import __version__
from dtifit_psd.models import REGISTRY

# Each may import only from those before it.
LAYERS = [
    {"version", "notes", "former_names", "threads", "stopping"},
    {"errors", "resources"},
    {"kernel"},
    {"solver"},
    {"gradients"},
    {"imaging"},
    {"fitting"},
    {"models", "alignment"},
    {"uncertainty", "phantom"},
    {"denoise", "plausibility"},
    {"io"},
    {"regions"},
    {"pipeline"},
    {"sources"},
    {"result"},
    {"qc", "api"},
    {"cohort", "dipy_model"},
    {"cli"},
    {"__init__", "__main__"},
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PAGES = [
    page for folder in ("", "docs", "examples", "data") for page in (ROOT / folder).glob("*.md")
]


def imported_layers(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (f"{base}{alias.name}".split(".") for alias in node.names)
            yield from (parts[1] for parts in names if parts[0] == "dtifit_psd")


def test_imports_point_one_way():
    edges = {
        (path.relative_to(ROOT).parts[1].removesuffix(".py"), target)
        for path in (ROOT / "dtifit_psd").rglob("*.py")
        for target in imported_layers(path.read_text())
    }
    assert ("fitting", "solver") in edges
    assert {(a, b) for a, b in edges if a != b and RANKS[b] >= RANKS[a]} == set()


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "dtifit_psd").rglob("*.py")
    }
    del modules["dtifit_psd"], modules["dtifit_psd.cli.launch"]  # they only hand over, lazily
    imports = {name: set() for name in modules}
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                for member in (f"{node.module}.{alias.name}" for alias in node.names):
                    imports[name] |= {member if member in modules else node.module} & {*modules}
    assert "dtifit_psd.io.image" in imports["dtifit_psd.io.opening"]
    TopologicalSorter(imports).prepare()  # raises CycleError


def test_few_files_outside_models_know_of_a_model_and_folders_stay_small():
    sources = [p for p in (ROOT / "dtifit_psd").rglob("*") if p.suffix in (".py", ".html", ".h")]
    names = [word for spec in REGISTRY[1:] for word in (spec.name, spec.folder)]
    pattern = re.compile("|".join([*names, '"dti"']), re.I)
    knowing = [p.name for p in sources if "models" not in p.parts and pattern.search(p.read_text())]
    assert len(knowing) <= 4, knowing
    assert max(Counter(p.parent for p in sources if p.suffix == ".py").values()) <= 21


def test_the_option_reference_is_current():
    generated = runpy.run_path(str(ROOT / "docs/generate_options.py"))["reference"]()
    assert (ROOT / "docs/options.md").read_text() == generated, (
        "run python docs/generate_options.py"
    )


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_the_citation_has_this_version():
    listed = set(re.findall(r"docs/(\S+\.md)", (ROOT / "README.md").read_text()))
    assert listed == {page.name for page in (ROOT / "docs").glob("*.md")}
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_troubleshooting_quotes_real_messages():
    strings = " ".join(
        node.value
        for path in (ROOT / "dtifit_psd").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    quoted = [text for row in rows for text in re.findall("`(.*?)`", row)]
    assert len(quoted) > 50
    # A remedy gets its capital only when it is shown.
    assert [text for text in quoted if text.lower() not in strings.lower()] == []
