#!/bin/sh
# Runs the demo as `nobody`, outside the checkout: from a wheel with the lowest versions that we allow,
# and from a git URL on the newest Python.
set -eu
.venv/bin/python -m pytest -q tests/deploy/installs.py
