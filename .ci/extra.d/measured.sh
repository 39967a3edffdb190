#!/bin/sh
# Holds the estimator to its targets on measured plants, where a copy of the data lies beside the checkout.
set -eu
data=${STIRSENSE_PUBLIC_DATA:-../shared/data}
if [ -d "$data/measured" ]; then
    STIRSENSE_PUBLIC_DATA=$data .venv/bin/python -m pytest -q tests/estimation/public_data.py
fi
