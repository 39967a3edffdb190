"""Puts taps on a bank, so that it smooths one block of samples after another, from the last to the first."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from stirsense.errors import StirsenseError
from stirsense.estimation.bank import Bank
from stirsense.estimation.estimate import Floats, Layout
from stirsense.native.compiler import address_of, load_or_compile
from stirsense.native.struct import Struct
from stirsense.persistence.packed import State
from stirsense.smoothing import taps
from stirsense.smoothing.hindsight import backward_pass, new_hindsight
from stirsense.smoothing.tape import new_tape, record, take_events
from stirsense.supervision import step as kernels

_TAPE_BYTES = 64 * 2**20
_FEWEST_ROWS, _MOST_ROWS = 8, 1024  # in a block
_ENTRY_POINTS = (taps.predict, taps.correct, take_events, record, backward_pass)


def find_stand_ins(bank: Bank) -> list[int]:
    """For each member, the extended Kalman filter that is smoothed in its place."""
    names, beliefs = list(bank.observers), bank._step.selection.beliefs
    places = []
    for member, name in enumerate(names):
        choices = ("adaptive", "ekf") if name in ("adaptive", "mhe") else ("ekf", "adaptive")
        found = [names.index(each) for each in choices if each in names]
        found = [place for place in found if beliefs[place].size >= beliefs[member].size]
        if not found:
            raise StirsenseError(
                f"--smooth cannot go back through `{name}`; add `{choices[0]}` to the observers"
            )
        places.append(found[0])
    return places + list(range(len(names), len(beliefs)))


def rows_in_a_block(bank: Bank) -> int:
    step = bank._step
    beliefs = [step.posterior, *(step.selection.beliefs[each] for each in {*find_stand_ins(bank)})]
    return min(max(_TAPE_BYTES // sum(map(taps.bytes_per_sample, beliefs)), _FEWEST_ROWS), _MOST_ROWS)


class TappedBank:
    """The bank serves nothing else from then on."""

    def __init__(self, bank: Bank, layout: Layout, rows: int) -> None:
        step, addresses, stand_ins = bank._step, _addresses(), find_stand_ins(bank)
        members, tapped = sorted({*stand_ins}), []
        for member in members:
            own = step.members.structs[member], step.members.predicts[member], step.members.corrects[member]
            tapped.append(taps.new_tap(member, step.selection.beliefs[member], own, rows))
            step.members.structs[member] = tapped[-1].address
            step.members.predicts[member] = addresses[taps.predict]
            step.members.corrects[member] = addresses[taps.correct]
        tape = new_tape(step, address_of(kernels.run), tapped, list(map(members.index, stand_ins)), rows)
        if step.events:
            tape.events, tape.take_events = bank._runs.events, step.take_events
            step.events, step.take_events = tape.address, addresses[take_events]
        step.samples, step.estimates = bank._sample, bank._estimate
        step.sample_count, step.keep_all = 1, 0
        tape.sample_width, tape.estimate_width = bank._sample.size, layout.width
        self._bank, self._hindsight = bank, new_hindsight(tape, len(layout.names))

    def smooth(self, start: State, samples: Floats) -> Floats:
        """`start` is the snapshot before these samples, which lead up to those of the last call."""
        tape = self._hindsight.tape
        self._bank.load(start)
        tape.samples, tape.count, tape.row = samples, len(samples), 0
        tape.estimates = np.empty((len(samples), tape.estimate_width))
        _call(record, tape)
        while self._bank.learning.do_what_is_due():
            _call(record, tape)
        _call(backward_pass, self._hindsight)
        return tape.estimates


def _call(function: Callable[[Any], None], struct: Struct) -> None:
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_addresses()[function])(struct.address)


@cache
def _addresses() -> dict[Callable[[Any], None], int]:
    """The cache's key covers the bank's sources but not these, so their digest goes in the name."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    name = f"smoothing_{hashlib.sha256(sources).hexdigest()[:16]}"
    addresses, _ = load_or_compile(name, lambda: (_ENTRY_POINTS, None))
    return dict(zip(_ENTRY_POINTS, addresses, strict=True))
