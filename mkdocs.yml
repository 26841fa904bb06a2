site_name: jcoldice
site_dir: build/site
theme: readthedocs
hooks: [docs/site_hooks.py]
exclude_docs: |
  /*.py
  __pycache__/
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            docstring_options: {warnings: false}
nav:
  - Home: index.md
  - tutorial.md
  - Notebooks:
      - first_halo.md
      - cusp_derivatives.md
      - power_spectrum.md
      - reconstruction.md
  - Running:
      - running.md
      - haloes.md
      - softening.md
      - surveys.md
      - galaxies.md
      - initial-conditions.md
      - cosmology.md
      - coldice.md
      - refinement.md
      - zoom.md
      - parallel.md
      - accelerators.md
  - In Python:
      - python.md
      - gradients.md
      - extending.md
      - analysis.md
  - Reference:
      - run-file.md
      - api.md
      - snapshots.md
      - CHANGELOG.md
  - How it works:
      - method.md
      - accuracy.md
      - projection.md
      - validation.md
      - measurements.md
      - CONTRIBUTING.md
