site_name: flcm
site_description: Variable selection in functional regression
strict: true
# Plain file names, so that the site opens from disk.
use_directory_urls: false
hooks: [docs/site/hooks.py]
watch: [README.md, figures/gallery]
exclude_docs: |
  *.py
  __pycache__/

# Paths are those of the repository. A page that is missing here fails the build.
nav:
  - Home: README.md
  - Guide:
      - docs/tutorial.md
      - docs/days.md
      - docs/fitting.md
      - docs/effects.md
      - docs/shapes.md
      - docs/residuals.md
      - docs/families.md
      - docs/input.md
      - docs/joining.md
      - docs/choosing.md
      - docs/comparing.md
      - docs/priors.md
      - docs/scalar.md
      - docs/covariance.md
      - docs/figures.md
      - docs/saving.md
      - docs/vbvs-concurrent.md
  - Theory:
      - docs/model.md
      - docs/derivations.md
  - Evidence:
      - docs/simulation.md
      - docs/studies.md
      - docs/papers.md
      - docs/benchmarks.md
      - figures/gallery/README.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - docs/limits.md
  - Extending:
      - docs/numpyro.md
      - docs/engines.md
      - docs/developing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it loads from the network
extra_css: [docs/site/style.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
