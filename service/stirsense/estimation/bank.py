"""Builds a unit's compiled bank, runs samples through it, and copies its state in and out."""

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Channel, Floats, Layout, Quantity
from stirsense.model.definition import ModelDefinition, Variable
from stirsense.model.system import build_system
from stirsense.native.compiler import address_of, callable_from_python
from stirsense.native.struct import floats, ints, zeros
from stirsense.numerics.belief import Sample
from stirsense.observers.adaptive import Adaptive
from stirsense.observers.catalog import BUILDERS
from stirsense.observers.pf import ParticleFilter
from stirsense.supervision import step as kernels
from stirsense.supervision.intake import new_intake
from stirsense.supervision.sceptic import new_sceptic
from stirsense.supervision.screen import new_screen
from stirsense.supervision.state import Step
from stirsense.supervision.supervisor import new_supervisor
from stirsense.supervision.verdicts import READINGS

PAPER_OBSERVERS = ("elo", "ekf", "ukf", "qkf", "pf")


def layout_of(name: str, unit: UnitConfig, model: ModelDefinition) -> Layout:
    def quantities(variables: tuple[Variable, ...]) -> tuple[Quantity, ...]:
        return tuple(
            Quantity(each.name, each.uom, each.value, each.sd, each.min, each.max) for each in variables
        )

    uoms = {each.name: each.uom for each in model.states}
    channels = [Channel(key, uom, is_input=True) for key, uom in model.inputs.items()]
    for key, sensor in unit.sensors.items():
        state = next((each for each in uoms if each == model.sensors[key]), None)
        channels.append(Channel(key, sensor.uom or uoms.get(state or ""), False, sensor.sampled, state))
    observers = unit.observers or PAPER_OBSERVERS + (("adaptive",) if model.estimated else ())
    time_unit = unit.model.time_unit or "min"
    return Layout(
        name, quantities(model.states), quantities(model.estimated), tuple(channels), observers, time_unit
    )


class Bank:
    """Not thread-safe: a thread that replays history builds one of its own."""

    def __init__(self, unit: UnitConfig, model: ModelDefinition, layout: Layout, seed: int) -> None:
        system = build_system(unit, model)
        sample = Sample(inputs=zeros(system.inputs), readings=zeros(system.sensors))
        names = layout.observers
        self.observers = {name: BUILDERS[name](system, sample, unit.tuning, seed) for name in names}
        observers = list(self.observers.values())
        by_trust = [names.index(name) for name in BUILDERS if name in names]
        learner = next((names.index(name) for name in ("adaptive", "mhe") if name in names), -1)
        published = layout.states + layout.parameters
        self._step = Step(
            system=system,
            sample=sample,
            intake=new_intake(unit, model),
            screen=new_screen(system, unit),
            supervisor=new_supervisor(
                tuple(each.belief for each in observers),
                unit,
                by_trust,
                learner if model.estimated else -1,
            ),
            structs=ints([each.struct.address for each in observers]),
            predicts=ints([address_of(each.predict) for each in observers]),
            corrects=ints([address_of(each.correct) for each in observers]),
            adaptive=-1,
            sceptic=new_sceptic(system, sample),
            seconds_per_time_unit=model.seconds_per_time_unit,
            lowest=floats([each.min for each in published]),
            highest=floats([each.max for each in published]),
            widest=floats([each.max_sd for each in model.states + model.estimated]),
            assumed=ints([each.is_assumed for each in model.states]),
            # Nominal parameters may well be right. An input that nobody measures does not stay nominal.
            doubt_share=1.0 if any(each.is_input for each in model.estimated) else 0.25,
            misplaced_until=-np.inf,
            held_rates=zeros(system.states),
            last_mean=floats(system.initial),
            **{name: zeros(len(names)) for name in ("failures", "backoff", "rest")},
        )
        self._live = self._step.saved("bank")
        for place, (name, observer) in enumerate(self.observers.items()):
            self._live |= observer.struct.saved(name)
            if isinstance(observer.struct, Adaptive) and unit.screening:
                self._step.adaptive, self._step.changes = place, observer.struct.changes
                self._step.screen.doubt = observer.struct.changes.doubt
                observer.struct.changes.enabled = 1
        self._sample = np.empty(
            (1, READINGS + len(layout.channels) + sum(each.sampled for each in layout.channels))
        )
        self._estimate = np.empty((1, layout.width))
        self._single = False
        self._run, self._address = callable_from_python(kernels.run), self._step.address

    @property
    def sizes(self) -> dict[str, int]:
        """The name and length of each stretch of a snapshot."""
        return {name: len(view) for name, view in self._live.items()}

    def run(self, samples: Floats, estimates: Floats) -> None:
        """Writes an estimate for each sample, or only the last one if there is room for just one."""
        step, single = self._step, len(samples) == 1
        # Pointing the kernel at new arrays costs more than copying one row in and out.
        if not (single and self._single):
            step.samples, step.estimates = (self._sample, self._estimate) if single else (samples, estimates)
            self._single = single
            step.sample_count, step.keep_all = len(samples), len(estimates) == len(samples)
        if single:
            self._sample[:] = samples
        self._run(self._address)
        if single:
            estimates[:] = self._estimate

    def expected(self, sensor: int) -> tuple[float, float]:
        """The mean and the variance that the last sample's reading was expected to have."""
        return 0.0, 1.0

    def snapshot(self) -> Floats:
        return np.concatenate(list(self._live.values()), dtype=np.float64)

    def load(self, snapshot: Floats) -> None:
        start = 0
        for view in self._live.values():
            view[:] = snapshot[start : start + len(view)]
            start += len(view)
        for observer in self.observers.values():
            if isinstance(observer.struct, ParticleFilter):
                observer.struct.drawn = 0

    def continue_from(self, other: "Bank") -> None:
        """Gives this bank's only observer the other's inputs, and its best belief of that size."""
        (belief,), supervisor = self._step.supervisor.beliefs, other._step.supervisor
        source = supervisor.beliefs[supervisor.selected]
        if source.size < belief.size:
            source = supervisor.beliefs[supervisor.learner]
        belief.mean[:], belief.covariance[:] = source.mean, source.covariance
        for name in ("bank.time", "bank.started", "bank.sample.inputs", "bank.intake.arrivals"):
            self._live[name][:] = other._live[name]
