site_name: torch_esn
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_", "!^extra_repr$", "!_extra_state$"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - index.md
  - forecasting.md
  - install.md
  - command-line.md
  - simulation.md
  - classification.md
  - guide.md
  - feedback.md
  - fields-and-hybrids.md
  - layers.md
  - long-memory.md
  - readouts.md
  - tuning.md
  - diagnostics.md
  - datasets.md
  - scale.md
  - deployment.md
  - baselines.md
  - results.md
  - speed.md
  - cpu-kernels.md
  - gpu-kernels.md
  - gram-products.md
  - formats.md
  - reservoirpy.md
  - troubleshooting.md
  - glossary.md
  - api.md
