site_name: xdineof
site_description: Fill the gaps in satellite image series, with error maps
strict: true
# The built site then also works from a folder, without a server.
use_directory_urls: false

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - How to:
      - how-to-fill.md
      - Choose a method: choosing.md
      - how-to-test.md
      - Merge sensors: merging.md
      - Get errors of derived quantities: ensembles.md
      - how-to-update.md
      - Come from Fortran: fortran.md
      - Deploy on a cluster: deployment.md
      - Size a large run: sizing.md
  - Notebooks:
      - notebooks/1-first-fill.md
      - notebooks/2-sst-and-chlorophyll.md
      - notebooks/3-historical-record.md
      - notebooks/4-cluster-and-updates.md
      - notebooks/5-ndvi-from-geotiffs.md
      - notebooks/6-ensembles.md
      - notebooks/7-merging.md
  - Reference:
      - Commands and settings: reference.md
      - python.md
      - input.md
      - output.md
      - uncertainty.md
      - operations.md
      - stored-input.md
  - Background:
      - methods.md
      - method-parts.md
      - method-dineof.md
      - method-kaplan.md
      - method-dineofoi.md
      - benchmarks.md
      - glossary.md
  - Development:
      - contributing.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's fonts come from another site
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: teal

hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]
watch: [README.md, CONTRIBUTING.md, notebooks, pipeline]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [pipeline]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
