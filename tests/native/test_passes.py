"""Where our passes replace numba's own, a kernel still does what its Python does."""

import ctypes
import itertools
import math

import numpy as np
import pytest

from stirsense.native.compiler import _compile, kernel
from stirsense.native.struct import Floats, Struct, floats, zeros

FIRST = 4


class Work(Struct):
    start: int
    stop: int
    step: int
    given: Floats
    out: Floats


@kernel
def spans(start, stop, step):
    count, last = FIRST, -99
    for i in range(start, stop, step):
        if i == 2:
            continue
        for _ in range(i):
            count += 1
        last = i
        if i == 7:
            break
    return count, last


def exercise(work: Work):
    a, b, out = work.given[0], work.given[1], work.out
    out[0], out[1] = spans(work.start, work.stop, work.step)
    out[2], out[3], out[4] = max(a, b), min(a, b), max(work.start, b, a)
    total = 0
    total += a
    total *= work.step
    out[5], out[6], out[7] = total, work.start // work.step, work.start % work.step


@pytest.fixture(scope="module")
def compiled():
    library, symbol = _compile(exercise)
    yield ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.get_pointer_to_function(symbol))
    del library


@pytest.mark.parametrize("step", [1, 3, 8, -1, -4])
def test_loops_comparisons_and_rebound_names_are_pythons(compiled, step, monkeypatch):
    monkeypatch.setitem(globals(), "spans", spans.py_func)
    numbers = itertools.cycle(itertools.product([-1.5, 2.0, math.nan, math.inf], repeat=2))
    for (start, stop), given in zip(itertools.product(range(-3, 12), repeat=2), numbers, strict=False):
        ours, pythons = (
            Work(start=start, stop=stop, step=step, given=floats(given), out=zeros(8)) for _ in range(2)
        )
        compiled(ours.address)
        exercise(pythons)
        np.testing.assert_array_equal(ours.out, pythons.out)
