#!/bin/sh
# Runs the estimator's quick tests compiled for a processor with AVX2 and no AVX-512, where rounding can differ.
set -eu
if [ "$(uname -m)" != x86_64 ] || ! grep -qsw avx2 /proc/cpuinfo || ! grep -qsw fma /proc/cpuinfo; then
    echo "skipped the tests compiled for AVX2: they need an x86-64 processor with AVX2 and FMA"
    exit 0
fi
# Both are in the compile cache's key, so nothing that was compiled for the host is loaded.
export NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma
# One process, which compiles only what it needs: `.ci/run` has another script on the other core.
.venv/bin/python -m pytest -q --fail-on-skip -m "not slow" \
    tests/native tests/model/test_expressions.py tests/numerics tests/observers tests/supervision \
    tests/estimation tests/persistence
