# `mkdocs serve` shows the manual; .ci/docs builds and checks it. scripts/site_hooks.py adds pages not listed here.
site_name: parcg
site_description: Distributed-memory conjugate gradients
site_dir: build/site
use_directory_urls: false
strict: true
watch: [README.md, CONTRIBUTING.md, parcg]
hooks: [scripts/site_hooks.py]

nav:
  - Home: index.md
  - Starting: [installing.md, tutorial.md, own-code.md]
  - Using:
      - problem-file.md
      - python-api.md
      - file-formats.md
      - methods.md
      - preconditioners.md
      - multigrid.md
      - row-order.md
      - sequences.md
      - reproducibility.md
      - minimization.md
      - clusters.md
      - studies.md
  - Background: [theory.md, performance.md, accuracy.md, references.md]
  - Developing: [api.md, architecture.md, contributing.md]

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # the pages fetch nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
  icon: {logo: material/matrix}

extra_css: [style.css]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            line_length: 76
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_toc_entry: false
            show_source: false
