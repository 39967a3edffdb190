"""Moves all that an estimator remembers back in time, for a clock that ran ahead and has been set right."""

from functools import cache

from stirsense.estimation.bank import Bank
from stirsense.estimation.history import History
from stirsense.lab.learner import Learner
from stirsense.persistence.packed import State

_TIMES = ("bank.time", "bank.began", "runs.ended")  # the saved fields that are no durations


def set_back(bank: Bank, history: History, seconds: float) -> None:
    @cache  # states share their learners
    def earlier(learner: Learner) -> Learner:
        return learner.set_back(seconds)

    def moved(state: State) -> State:
        fields = bank.by_name(state).fields
        for name in fields.keys() & _TIMES:
            fields[name] -= seconds
        return State(state.numbers, {name: earlier(each) for name, each in state.learners.items()})

    bank.load(moved(bank.snapshot()))
    history.set_back(seconds, lambda snapshot: bank.pack(moved(snapshot.unpacked())))
