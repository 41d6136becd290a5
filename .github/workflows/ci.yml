name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          # .ci/run uses the oldest and the newest Python that it finds.
          python-version: |
            3.11
            3.13
      - run: .ci/run
        env:
          # PyPI's PyTorch for Linux is the CUDA build, with gigabytes of libraries.
          TORCH_INDEX: https://download.pytorch.org/whl/cpu
