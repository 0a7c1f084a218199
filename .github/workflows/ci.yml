name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  check:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest]
        python: ["3.11", "3.12", "3.13"]
        # The Windows and macOS jobs have not been run yet. Their known faults are simulated by
        # tests that run on Linux, and tests that need POSIX skip there.
        include:
          - {system: windows-latest, python: "3.12"}
          - {system: macos-latest, python: "3.12"}
    defaults:
      run:
        shell: bash
    steps:
      # Git for Windows would change the line endings of the script and of the tests' stored files.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      # For ncdump, which the tests read a result file with.
      - if: runner.os == 'Linux'
        run: sudo apt-get update && sudo apt-get install -y netcdf-bin
      - run: PYTHON=python bash .ci/run
