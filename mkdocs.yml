site_name: rprox
theme: readthedocs
exclude_docs: exports.py
nav:
  - Choosing a solver: index.md
  - Examples: examples.md
  - EEG, MEG and fMRI: recordings.md
  - Denoising: denoising.md
  - Rotation averaging and pose graphs: graphs.md
  - Your own objective or manifold: custom.md
  - Gradients for PyTorch: torch.md
  - scikit-learn, Dask and plots: ecosystem.md
  - Coming from other libraries: migrating.md
  - Methods and guarantees: methods.md
  - Accuracy and limits: accuracy.md
  - Performance: performance.md
  - The papers, reproduced: papers/index.md
  - Reference: reference.md
  - Installation and platforms: install.md
  - Architecture: architecture.md
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            extensions: [docs/exports.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
