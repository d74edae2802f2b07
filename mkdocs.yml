site_name: jaxpeak
site_description: Find the main peak of a messy sample, with honest uncertainty, in JAX.
# Links then name files, so the built site can be read from a folder without a server.
use_directory_urls: false

theme:
  name: mkdocs
  navigation_depth: 3

nav:
  - Home: index.md
  - Guide: guide.md
  - Tasks:
      - Input: input.md
      - Spectra: spectra.md
      - Images: images.md
      - Trends: trends.md
      - Several columns: multivariate.md
      - A loss for optax: loss.md
      - A likelihood for NumPyro: numpyro.md
      - The command: command.md
  - Reference:
      - Terms: terms.md
      - Overview of the API: api.md
      - Functions and classes: reference.md
  - How it works:
      - Method: method.md
      - The paper's algorithms: paper.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Map of the code: code.md

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # The source is parsed and never imported, so the build does not need JAX.
            allow_inspection: false
            extensions: [.ci/fence_doctests.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              # What a function returns is described in prose, and its type is in the signature.
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
