site_name: gpytorch_adasap
# `make docs` copies the pages here in the repository's own layout, so that their links work in both places.
docs_dir: build/pages
use_directory_urls: false
validation:
  invalid_links: true
  invalid_link_anchors: true
theme:
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [docs/site.css]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - Home: README.md
  - Tutorials:
      - A large regression: docs/tutorials/regression.md
      - A saved model that serves: docs/tutorials/serving.md
      - A million points: docs/tutorials/million_points.md
      - Bayesian optimisation: docs/tutorials/optimisation.md
      - Several GPUs or machines: docs/tutorials/many_devices.md
  - Manual:
      - docs/terms.md
      - docs/settings.md
      - docs/supported.md
      - docs/models.md
      - docs/solves.md
      - docs/uncertainty.md
      - docs/training.md
      - docs/near-linear.md
      - docs/serving.md
      - docs/sklearn.md
      - docs/botorch.md
      - docs/gpu.md
      - docs/scaling.md
      - docs/troubleshooting.md
      - docs/api.md
  - Background:
      - docs/method.md
      - docs/paper.md
      - docs/benchmarks.md
      - CHANGELOG.md
      - CONTRIBUTING.md
