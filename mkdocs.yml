site_name: phasebalance
site_description: Monte Carlo studies of steering laws for groups of agents, with verdicts on your requirements
site_dir: out/site
use_directory_urls: false  # so that the pages also open from a folder, with no server

theme:
  name: readthedocs
  highlightjs: false  # it would need the network; Pygments does its job in the build
extra_css: [style.css]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/laws.md
      - guides/requirements.md
      - guides/radio.md
      - guides/reliability.md
      - guides/tuning.md
      - guides/networks.md
      - guides/verdicts.md
      - guides/paper.md
      - guides/design.md
      - guides/methods.md
      - guides/tables.md
      - guides/xarray.md
      - guides/figures.md
      - guides/large-runs.md
      - guides/cluster.md
      - guides/regression.md
  - Reference:
      - reference/language.md
      - reference/model.md
      - reference/numerics.md
      - reference/study-file.md
      - reference/networks.md
      - reference/tables.md
      - reference/verdicts.md
      - reference/runs.md
      - reference/dataset.md
      - reference/questions.md
      - reference/commands.md
      - reference/python.md
  - Project:
      - performance.md
      - validation.md
      - contributing.md

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/typeset.py]
exclude_docs: |
  *.py
  __pycache__

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [engine]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
