site_name: jdkf
docs_dir: ../docs
site_dir: ../site
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - filters.md
  - models.md
  - evaluation.md
  - design.md
  - fusion.md
  - privacy.md
  - performance.md
  - formats.md
  - papers.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [".."]
          options:
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options:
              returns_multiple_items: false
