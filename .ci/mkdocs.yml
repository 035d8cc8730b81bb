# `make docs` builds the manual with this. Paths are relative to this file.
site_name: ednm-dsl
site_description: A modelling language for optimal matching in causal inference
docs_dir: ../docs
site_dir: ../build/site
strict: true
use_directory_urls: false  # So that the site can be read straight from the disk.

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The site loads nothing from the network.
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            group_by_category: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - A first analysis: index.md
  - How to:
      - how-to/from-matchit.md
      - how-to/choose-a-model.md
      - how-to/pairs.md
      - how-to/estimands.md
      - how-to/balance.md
      - how-to/estimates.md
      - how-to/survival.md
      - how-to/arms-and-subgroups.md
      - how-to/imputations.md
      - how-to/hidden-confounding.md
      - how-to/report.md
      - how-to/tuning.md
      - how-to/solving.md
      - how-to/own-spaces.md
      - how-to/programs.md
      - how-to/command-line.md
  - Ideas:
      - ideas/worst-case-bias.md
      - ideas/recommended.md
      - ideas/standard-errors.md
      - ideas/optimality.md
      - ideas/algorithms.md
  - Theory:
      - mathematics.md
      - paper.md
  - Reference:
      - Overview: reference/index.md
      - reference/study.md
      - reference/spaces.md
      - reference/metrics-and-kernels.md
      - reference/weights.md
      - reference/models.md
      - reference/matches.md
      - reference/errors.md
      - reference/datasets.md
      - reference/files.md
      - reference/solvers.md
  - The project:
      - performance.md
      - upgrading.md
      - architecture.md
