#!/bin/sh
# Runs the estimator's and the smoother's tests with every access of every kernel checked against its array.
set -eu
export STIRSENSE_BOUNDS_CHECK=1
.venv/bin/python -m tests.support.precompile
# Left out: the test of the cache, which would compile everything again, and long runs of paths that others take.
# A violation ends its process, and pytest's usual capture would take the message with it.
.venv/bin/python -m pytest -q -n 2 --dist loadfile --capture=sys \
    tests/native/test_bounds.py tests/model/test_expressions.py tests/numerics tests/observers \
    tests/supervision tests/estimation tests/persistence tests/smoothing \
    --ignore tests/supervision/test_false_certainty.py --ignore tests/supervision/test_flawed_plants.py \
    --ignore tests/supervision/test_supervisors.py \
    -k "not only_the_first_start and not fuzzed and not long_run and not twenty_minutes and not flawed_plants"
