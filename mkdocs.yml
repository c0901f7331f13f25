site_name: dolfinx_fosls
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [scripts/mathml.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_", "!^(formulate|discretize|spaces|element|view)$"]
nav:
  - index.md
  - install.md
  - tutorial.md
  - gallery.md
  - Solving:
      - domains.md
      - meshes.md
      - cells.md
      - curved.md
      - data.md
      - conditions.md
      - custom_systems.md
      - error.md
      - quantities.md
      - conservative.md
      - solvers.md
      - adaptivity.md
      - marching.md
      - plots.md
  - PDEs:
      - pdes/poisson.md
      - pdes/convection.md
      - pdes/helmholtz.md
      - pdes/elasticity.md
      - pdes/maxwell.md
      - pdes/stokes.md
      - pdes/parabolic.md
      - pdes/wave.md
      - pdes/control.md
  - PyTorch:
      - networks.md
      - export.md
      - training.md
      - estimating.md
  - Running:
      - cli.md
      - mpi.md
      - docker.md
      - troubleshooting.md
  - Mathematics:
      - mathematics.md
      - constructions.md
      - paper.md
  - Benchmarks:
      - benchmarks/accuracy.md
      - benchmarks/solvers.md
      - benchmarks/marching.md
      - benchmarks/rates.md
      - benchmarks/refinement.md
      - benchmarks/splitting.md
      - benchmarks/evaluation.md
      - benchmarks/training.md
  - Reference:
      - api.md
      - formats/model.md
      - formats/loss.md
      - formats/checkpoint.md
      - formats/march.md
      - formats/report.md
      - architecture.md
