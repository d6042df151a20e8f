"""Give the site the repository's own layout, so that the same links work in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PUBLISHED = (
    "README.md CHANGELOG.md CITATION.cff LICENSE data/README.md docs/*.md docs/images/* "
    "docs/manual.css examples/README.md examples/**/*.py examples/*.sh"
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path for pattern in PUBLISHED.split() for path in sorted(ROOT.glob(pattern))]
    ours = [
        File(str(path.relative_to(ROOT)), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in paths
    ]
    return Files([*theme, *ours])
