site_name: karc-lightning
site_description: Forecast a dynamical system from data with Kolmogorov-Arnold Reservoir Computing
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocs-jupyter: {include: ["*.ipynb"], include_source: true}
  - mkdocstrings:
      handlers:
        python:
          paths: [., datamodules, plugins]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            docstring_section_style: list
            filters: ["!^_", "!^on_", "!_step$", "!_extra_state$", "!^(setup|teardown|configure_|forward|trainer)"]
nav:
  - index.md
  - Five jobs:
      - tutorials/file.ipynb
      - tutorials/noisy-rig.ipynb
      - tutorials/chaos.ipynb
      - tutorials/pde.ipynb
      - tutorials/flux.ipynb
  - getting-started.md
  - method.md
  - Using it:
      - forecast.md
      - data-formats.md
      - tuning.md
      - how-a-model-is-chosen.md
      - choosing-a-model.md
      - measured-data.md
      - equations.md
      - tutorials/equations.ipynb
      - fields.md
      - navier-stokes.md
      - diffusion.md
      - trust.md
      - systems.md
      - logging.md
      - baselines.md
      - scaling.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/suite.md
      - benchmarks/measured-data.md
      - benchmarks/series.md
      - benchmarks/fields.md
      - benchmarks/dysts.md
      - benchmarks/paper.md
      - benchmarks/diffusion.md
      - benchmarks/speed.md
  - Reference:
      - api.md
      - architecture.md
