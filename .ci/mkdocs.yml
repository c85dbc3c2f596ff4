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
  - own-filter.md
  - models.md
  - tracking.md
  - logs.md
  - evaluation.md
  - results.md
  - fitting.md
  - design.md
  - deploy.md
  - export.md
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
            filters:
              - "!^_"
              # What only the package's own folders ask of each other.
              - "!^(apply_exchange|arrays|astype|at|choose_weights)$"
              - "!^(close_step|declared_rounds|edge_weights|exchanges_late|failure_hint)$"
              - "!^(free_parameters|graph|is_vouched_for|keeps_runs_apart|known_nonlinearity)$"
              - "!^(node_sensors|noise_variances|per_run_results|plan_exchange|plan_local)$"
              - "!^(plans_many_runs|play_rounds|protocol|radio)$"
              - "!^(reports_true_cov|require_match|require_size|require_steps|rows)$"
              - "!^(as_data|in_space|is_linear|moved|needs_noise|node_noise|part_sizes|process_noise)$"
              - "!^(reading|seen|seen_by|sensor_name|start_tracks|track|unwrapped|wraps)$"
              - "!^(stacked_gains|used_key|varying|why_not_deployable)$"
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options:
              returns_multiple_items: false
