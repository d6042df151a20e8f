site_name: dtifit-psd
site_description: Fast diffusion tensor fitting, exactly constrained to positive tensors
site_dir: build/manual
use_directory_urls: false  # so that the pages also open without a server
theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from another site
extra_css:
  - docs/manual.css
hooks:
  - docs/mkdocs_hooks.py

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - README.md
  - First steps:
      - docs/tutorial.md
      - docs/switching.md
      - examples/README.md
  - Guides:
      - docs/alignment.md
      - docs/quality.md
      - docs/accuracy.md
      - docs/denoising.md
      - docs/kurtosis.md
      - docs/free-water.md
      - docs/studies.md
  - Reference:
      - docs/inputs.md
      - docs/outputs.md
      - docs/options.md
      - docs/python.md
      - docs/troubleshooting.md
  - Background:
      - docs/method.md
      - docs/performance.md
      - docs/paper.md
  - The project:
      - CHANGELOG.md
      - docs/contributing.md
      - data/README.md
