name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    env:
      # PyPI's PyTorch for Linux is the CUDA build, with gigabytes of libraries.
      TORCH_INDEX: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          # The scripts use the oldest and the newest Python that it finds.
          python-version: |
            3.11
            3.13
      - run: .ci/run
      - run: .ci/release
        if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
