"""Moves all that an estimator remembers back in time, for a clock that ran ahead and has been set right."""

from dataclasses import replace
from functools import cache

from stirsense.estimation.bank import Bank
from stirsense.estimation.history import BLOCK_ROWS, History
from stirsense.lab.learner import Learner
from stirsense.persistence.actions import Withdrawal
from stirsense.persistence.packed import Packed, State
from stirsense.persistence.snapshots import split
from stirsense.supervision.verdicts import TIME

_TIMES = ("bank.time", "bank.began", "runs.ended")  # the saved fields that are no durations


def set_back(bank: Bank, history: History, seconds: float) -> None:
    @cache  # states share their learners
    def relabelled(learner: Learner) -> Learner:
        return learner.set_back(seconds)

    def moved(state: State) -> State:
        fields = split(state.numbers, bank.sizes)
        for name in fields.keys() & _TIMES:
            fields[name] -= seconds
        return State(state.numbers, {name: relabelled(each) for name, each in state.learners.items()})

    bank.load(moved(bank.snapshot()))
    history.time -= seconds
    for key, block in history.blocks.items():
        block[: history.rows - key * BLOCK_ROWS, TIME] -= seconds
    history.marks = [
        each._replace(time=each.time - seconds, snapshot=Packed(moved(each.snapshot.unpacked())))
        for each in history.marks
    ]
    history.late = {(time - seconds, column): value for (time, column), value in history.late.items()}
    for done in history.actions.values():
        done[:] = [
            replace(each, time=each.time - seconds) if isinstance(each, Withdrawal) else each for each in done
        ]
