# Runs the README's test command. It has not yet been run on macOS or Windows, so a failure there does not
# fail the workflow. Remove `continue-on-error` once they pass.
name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.os }}${{ matrix.os != 'ubuntu-latest' && ' (not yet run)' || '' }}
    runs-on: ${{ matrix.os }}
    continue-on-error: ${{ matrix.os != 'ubuntu-latest' }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    defaults:
      run:
        shell: bash
    steps:
      # Tests compare stored files byte by byte.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: runner.os == 'Windows'
        run: choco install make
      - run: make test PYTHON=python ${{ runner.os == 'Windows' && 'BIN=.venv/Scripts' || '' }}
