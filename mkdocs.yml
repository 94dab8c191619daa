site_name: shapcircuits
site_description: Exact SHAP values, robustness and reasons for binarized neural networks
use_directory_urls: false # So that the site also opens from a folder, with no server.

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Home: index.md
  - Tutorials:
      - From a CSV to a report: tutorials/table.md
      - From a published model to pictures: tutorials/images.md
      - From a PyTorch network to pictures: tutorials/pytorch.md
      - The thesis's route, step by step: tutorials/thesis.md
  - Manual:
      - What the numbers mean: values.md
      - Methods: methods.md
      - Estimates, and any function: estimates.md
      - Tables: tables.md
      - Training: training.md
      - Models and formats: models.md
      - Compiling: compiling.md
      - Queries: queries.md
      - Reports and plots: reports.md
      - Checking: checking.md
      - Marabou's proofs: proofs.md
      - Running: running.md
  - API reference:
      - Explaining: api/explaining.md
      - Networks: api/networks.md
      - Tables and training: api/training.md
      - Circuits: api/circuits.md
      - Queries: api/queries.md
      - Reports and plots: api/reports.md
      - Checking: api/checking.md
      - Budgets and errors: api/errors.md
  - The project:
      - Performance: performance.md
      - Experiments: experiments.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
