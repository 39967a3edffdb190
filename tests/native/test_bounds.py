"""The mode in which kernels are bounds-checked. A violation ends the process, so each runs in a fork."""

import json
import os
import subprocess
import sys

import pytest

PROGRAM = """
import ctypes, json, os, resource, sys
from stirsense.native.compiler import _compile, kernel
from stirsense.native.lanes import load, store, total
from stirsense.native.struct import Floats, Struct, view_from, zeros

class Work(Struct):
    access: int
    i: int
    j: int
    result: float
    a: Floats
    square: Floats
    unset: Floats

@kernel
def second_item(row):
    return row[1]

def reach(work: Work):
    i, j = work.i, work.j
    if work.access == 0: work.result = work.a[j]
    if work.access == 1: work.square[i, j] = 1.0
    if work.access == 2: work.result = total(load(work.square, i, j))
    if work.access == 3: store(work.square, i, j, 1.0)
    if work.access == 4: work.result = second_item(view_from(work.square, i, j))
    if work.access == 5: work.result = work.unset[j]

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
library, symbol = _compile(reach)
function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.get_pointer_to_function(symbol))
for access, i, j in json.loads(sys.argv[1]):
    work = Work(access=access, i=i, j=j, a=zeros(8), square=zeros(8, 16))
    source, sink = os.pipe()
    if not os.fork():
        os.dup2(sink, 2)
        function(work.address)
        os._exit(0)
    os.close(sink)
    print(json.dumps([os.wait()[1] != 0, os.read(source, 999).decode()]), flush=True)
"""
READ, WRITE, LOAD, STORE, VIEW, UNSET = range(6)
CASES = {
    (READ, 0, 7): None,
    (READ, 0, 20): "in reach: 1 at [0, 20] of __main__.Work.a, which has 1 x 8 left",
    (READ, 0, -1): "[0, -1] of __main__.Work.a",
    (WRITE, 7, 15): None,
    (WRITE, 8, 0): "[8, 0] of __main__.Work.square",
    (WRITE, 0, 16): "[0, 16] of __main__.Work.square",  # inside the memory, but in the next row
    (LOAD, 7, 8): None,
    (LOAD, 0, 9): "8 at [0, 9]",
    (STORE, 7, 8): None,
    (STORE, 7, 9): "8 at [7, 9]",
    (VIEW, 7, 14): None,
    (VIEW, 7, 15): "in second_item: 1 at [0, 1] of __main__.Work.square, which has 1 x 1 left",
    (VIEW, 9, 0): "in reach: 0 at [9, 0]",
    (UNSET, 0, 0): "Work.unset",
}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_every_kind_of_access_is_held_to_its_array():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, json.dumps(list(CASES))],
        env=os.environ | {"STIRSENSE_BOUNDS_CHECK": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for (case, expected), line in zip(CASES.items(), done.stdout.splitlines(), strict=True):
        ended, message = json.loads(line)
        assert ended == (expected is not None), case
        assert expected in message if expected else message == "", case
