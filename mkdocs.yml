site_name: faki
site_description: Bayesian inversion without gradients
use_directory_urls: false  # so that the built pages also open from disk
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /repository/

nav:
  - Home: index.md
  - Tutorial:
      - In Python: tutorial-python.md
      - On the command line: tutorial.md
  - Worked examples:
      - A few parameters: example.md
      - A field: example-field.md
      - A PEST project: pest.md
      - A chaotic model: chaotic.md
      - A network in a chaotic model: example-network.md
      - A simulator: example-simulator.md
  - Reference:
      - Settings and results: inversion.md
      - Priors: priors.md
      - Noise and likelihoods: likelihoods.md
      - Models and clusters: models.md
      - Simulators: likelihood-free.md
      - Verdicts and findings: trust.md
      - Forecasts: forecasts.md
      - Python API: api.md
      - Command line and files: command-line.md
  - How the methods work:
      - Kalman steps, flows and sweeps: methods.md
      - The emulator: emulator.md
      - Measured results: results.md
      - Architecture: architecture.md
      - References: references.md

theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from another host
  navigation_depth: 2
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_style: default}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the same anchors as on GitHub

hooks: [docs/site_hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py:MarkdownDocstrings]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$", "^__getitem__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: false
