site_name: qpq-protocol
site_dir: build/site
use_directory_urls: false
hooks:
  - tools/site_hooks.py

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format ""}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - README.md
  - docs/glossary.md
  - Getting started:
      - docs/first-negotiation.md
      - docs/tables.md
      - docs/caches.md
      - docs/check.md
      - certs/README.md
      - examples/README.md
  - Negotiating:
      - docs/savings.md
      - docs/tariff.md
      - docs/features.md
      - docs/solvers.md
      - docs/privacy.md
      - docs/threat-model.md
  - Running it:
      - docs/ranking.md
      - docs/operations.md
      - docs/deployment.md
      - docs/report.md
      - docs/settlement.md
      - docs/troubleshooting.md
      - docs/upgrading.md
  - Reference:
      - docs/commands.md
      - docs/embedding.md
      - docs/api.md
  - Another implementation:
      - docs/spec/README.md
      - docs/spec/arithmetic.md
      - docs/spec/savings.md
      - docs/spec/tariff.md
      - docs/spec/formats.md
      - docs/spec/recipes.md
      - docs/conformance.md
  - Behind it:
      - docs/method.md
      - docs/reproduction.md
      - docs/benchmarks.md
      - docs/architecture.md
      - docs/contributing.md
