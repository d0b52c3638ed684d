site_name: spdpd
site_description: Spatial panel econometrics for Python
# Links name their .html files, so that the site also works from a folder.
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # Web fonts would need a network.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  templates/
  __pycache__/
watch: [README.md, spdpd]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            group_by_category: false
            # Only what users construct shows its constructor; those pages ask for it.
            merge_init_into_class: false
            separate_signature: true
            show_signature_annotations: false
            line_length: 100
            show_root_heading: true
            # Modules are private, so neither their paths nor the bases in them are shown.
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_labels: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - install.md
  - Tutorial: tutorial.md
  - from-xsmle.md
  - Input:
      - input.md
      - formulas.md
      - weights.md
  - Estimation:
      - models.md
      - irregular.md
      - dynamic.md
      - short-panels.md
      - moments.md
      - large-panels.md
  - After the fit:
      - report.md
      - results.md
      - tables.md
      - choosing.md
      - diagnostics.md
      - unequal-variances.md
      - empirical-likelihood.md
      - forecasts.md
      - simulation.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/weights.md
      - reference/results.md
      - reference/diagnostics.md
      - reference/simulate.md
      - reference/plot.md
      - reference/errors.md
      - command-line.md
  - Background:
      - other-packages.md
      - numerics.md
      - benchmarks.md
      - layout.md
