name: Tests

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  everything:
    name: Every check, on Linux
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  laptops:
    name: ${{ matrix.system }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, macos-latest, macos-15-intel, windows-latest]
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: The README's first command
        run: python scripts/run.py sarl train FrozenLake-v1 --steps 1000000 --out runs/lake
      - name: Derive, grade, tune and compare
        run: python scripts/run.py python scripts/as_a_student.py
      - name: The quick tests
        run: python scripts/run.py pytest -m quick -n auto
      - name: The tests of processes and of rounding
        run: python scripts/run.py pytest -n auto tests/support/test_child.py tests/gym/test_simulators.py
