#!/bin/sh
# Installs a wheel, and from a git URL, outside the checkout, and runs the demo from each as `nobody`.
set -eu
.venv/bin/python -m pytest -q tests/deploy/installs.py
