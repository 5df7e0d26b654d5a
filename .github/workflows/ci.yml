name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          # Both go on the PATH, and the last is the default.
          python-version: |
            3.12
            3.11
          cache: pip
          cache-dependency-path: |
            constraints.txt
            pyproject.toml
      - run: bash .ci/run
