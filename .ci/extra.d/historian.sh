#!/bin/sh
# Tries replay and fit on other people's data, where a copy lies beside the checkout.
set -eu
data=${STIRSENSE_PUBLIC_DATA:-../shared/data}
if [ -d "$data" ]; then
    STIRSENSE_PUBLIC_DATA=$data .venv/bin/python -m pytest -q -s tests/historian/public_data.py tests/offline/validation/public_data.py
fi
