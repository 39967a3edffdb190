#!/bin/sh
# Dask, for the test of `study --scheduler`.
set -eu
.venv/bin/python -c 'import distributed' 2>/dev/null && exit
.venv/bin/python -m pip --version >/dev/null 2>&1 || .venv/bin/python -m ensurepip
.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[cluster]'
