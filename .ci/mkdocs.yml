site_name: srcv_jax
docs_dir: ../docs
site_dir: ../build/site
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            show_source: false
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: false
            docstring_section_style: list
            filters: ["!^_"]
nav:
  - Start here: index.md
  - Guides:
      - price.md
      - own-sde.md
      - contracts.md
      - books.md
      - greeks.md
      - calibrate.md
      - rates.md
      - local-volatility.md
      - early-exercise.md
      - jumps.md
      - tails.md
      - exit-times.md
      - jit-and-grad.md
      - choosing.md
      - precision-and-devices.md
      - warnings.md
  - How it works:
      - method.md
      - error-bound.md
      - derivatives.md
      - particular-problems.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - Top level: reference/core.md
      - reference/models.md
      - reference/payoffs.md
      - reference/schemes.md
      - reference/methods.md
      - reference/bases.md
      - reference/examples.md
      - reference/diagnostics.md
      - saved-controls.md
