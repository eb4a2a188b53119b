# This workflow has not been run. Its Linux and Wine commands have been, on Debian 12.
name: Build and test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  wheels:
    runs-on: ubuntu-latest
    # A newer g++ would use symbols that the wheel's manylinux tag forbids.
    container: python:3.11-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: scripts/build_wheels.py
      - uses: actions/upload-artifact@v4
        with:
          name: wheels
          path: dist/*.whl
          if-no-files-found: error

  checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.10
            3.11
      # The tests with the kernels, under the sanitizers, and with the twins at the lowest versions
      - run: .ci/run

  test-wheel:
    needs: wheels
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, tag: manylinux_2_28_x86_64 }
          - { os: windows-latest, tag: win_amd64 }
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/download-artifact@v4
        with:
          name: wheels
          path: dist
      - run: python scripts/check_install.py dist/*-${{ matrix.tag }}.whl
      - run: python -m pip install "$(echo dist/*-${{ matrix.tag }}.whl)[test]"
      - run: python -m pytest -n auto

  test-clone:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python scripts/check_install.py .
      - run: python -m pip install ".[test]"
      - name: The kernels were compiled
        run: python -c "from regqn_backend.kernels.library import COMPILED; assert COMPILED"
      - run: python -m pytest -n auto
