# The tested environment: its Python from conda-forge, and the wheels that constraints.txt pins. conda-forge's own builds
# of the libraries link other solvers and linear algebra than those that the tests run on. `make conda` tries this file.
name: vscopf
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
      - "--only-binary=:all:"
      - --constraint constraints.txt
      - -e .
