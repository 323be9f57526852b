# `make docs` builds this into site/, which needs no server and no network. scripts/site_hooks.py adds the
# generated pages, and replaces each entry of `nav` that ends in a slash by the pages of that folder.
site_name: lapso_torch
site_description: Decision-focused learning for power systems, with differentiable dispatch and redispatch in PyTorch
strict: true
use_directory_urls: false
hooks: [scripts/site_hooks.py]
watch: [lapso_torch, notebooks, CONTRIBUTING.md]
extra_css: [assets/site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/transmission-tower
  palette:
    primary: blue grey
    accent: deep orange
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight, toc.integrate]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Start:
      - Home: index.md
      - Tutorial: tutorial.md
      - glossary.md
      - Notebooks: notebooks/
  - How-to:
      - Forecasting:
          - own-data.md
          - training.md
          - regimes.md
          - diagnostics.md
      - Grids and data:
          - grids.md
          - other-tools.md
          - time-series.md
      - Your own model:
          - extending.md
          - layers.md
          - migrating.md
      - Running:
          - backends.md
          - clusters.md
          - reproduce.md
  - Model:
      - Operation:
          - model.md
          - components.md
          - unit-commitment.md
          - stability.md
      - Exact methods:
          - exact.md
          - networks.md
          - bilevel.md
          - milp.md
  - Results: results/
  - API: api/
  - Development:
      - contributing.md
      - architecture.md
      - solver.md
      - data.md
