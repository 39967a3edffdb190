"""Builds a unit's compiled bank, runs samples through it, and copies its state in and out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.estimate import Channel, Floats, Layout, Quantity
from stirsense.estimation.learning import Learning
from stirsense.estimation.samples import sample_width
from stirsense.model import regression
from stirsense.model.definition import ModelDefinition, Variable, channels_of
from stirsense.model.system import build_system
from stirsense.native.compiler import address_of, begin_compiling, callable_from_python
from stirsense.native.saved import OWN, Outlives, Saved
from stirsense.native.struct import Field, zeros
from stirsense.numerics.belief import Sample
from stirsense.observers.catalog import BUILDERS
from stirsense.observers.pf import ParticleFilter
from stirsense.persistence.actions import Action
from stirsense.persistence.description import Description, describe
from stirsense.persistence.packed import Packed, State, triangles_of
from stirsense.persistence.snapshots import Snapshot, split
from stirsense.supervision import priors
from stirsense.supervision import step as kernels
from stirsense.supervision.assembly import as_observer, new_step
from stirsense.supervision.bank.hypotheses import limit_biases, new_hypotheses
from stirsense.supervision.batch.carryover import new_carryover
from stirsense.supervision.batch.events import new_events, take_events
from stirsense.supervision.batch.runs import new_runs, review_runs, watch_runs
from stirsense.supervision.verdicts import ID_WORDS

PAPER_OBSERVERS = ("elo", "ekf", "ukf", "qkf", "pf")


def layout_of(name: str, unit: UnitConfig, model: ModelDefinition) -> Layout:
    def quantities(variables: tuple[Variable, ...]) -> tuple[Quantity, ...]:
        return tuple(
            Quantity(each.name, each.uom, each.value, each.sd, each.min, each.max) for each in variables
        )

    uoms = {each.name: each.uom for each in model.states}
    channels = [Channel(key, uom, is_input=True) for key, uom in model.inputs.items()]
    for key, sensor in unit.sensors.items():
        state = next((each for each in uoms if each == model.measured[key]), None)
        channels.append(Channel(key, sensor.uom or uoms.get(state or ""), False, sensor.sampled, state))
    ignored = list(channels_of(unit, model))[len(channels) :]
    channels += [Channel(key, unit.inputs[key].uom, is_input=True) for key in ignored]
    observers = unit.observers or (*PAPER_OBSERVERS, "adaptive")
    time_unit = unit.model.time_unit or "min"
    layout = Layout(
        name,
        quantities(model.own_states),
        quantities(model.estimated),
        tuple(channels),
        observers,
        time_unit,
        outputs=tuple(Quantity(each.name, each.uom, 0.0, 0.0, each.min, each.max) for each in model.outputs),
        events=tuple(model.events),
        has_runs=unit.run is not None,
        has_starts=bool(model.starts),
    )
    if unit.model.has_equations:
        return layout
    # Its states only carry the lab's blend, so they are published as outputs, in the same place of a row.
    return replace(layout, states=(), outputs=layout.states + layout.outputs, observers=regression.OBSERVERS)


class Bank:
    """Not thread-safe: a thread that replays history builds one of its own."""

    def __init__(self, unit: UnitConfig, model: ModelDefinition, layout: Layout, seed: int) -> None:
        begin_compiling(kernels.run)  # it takes as long to compile as all the rest together
        system, augmented = build_system(unit, model), build_system(unit, model, augmented=True)
        # A held value may lie anywhere within its deadband.
        for each in (system, augmented):
            each.sensor_variance[: each.sensors] += [one.deadband**2 / 3 for one in unit.sensors.values()]
        limit_biases(augmented)
        sample = Sample(inputs=zeros(system.inputs), readings=zeros(system.sensors))
        names, by_evidence = layout.observers, unit.supervisor == "evidence"
        has_hypotheses = "adaptive" in names and by_evidence and unit.screening
        hypotheses = new_hypotheses(augmented, sample) if has_hypotheses else ()
        # Where hypotheses run, the declared one is the adaptive observer.
        self.observers = {
            name: as_observer(hypotheses[priors.DECLARED])
            if hypotheses and name == "adaptive"
            else BUILDERS[name](system, sample, unit.tuning, seed)
            for name in names
        }
        step = self._step = new_step(unit, model, (system, augmented), self.observers, hypotheses)
        step.notes, step.far_at = zeros(2 + ID_WORDS + len(model.events)), layout.spans["far"].start
        step.note_count = layout.width - layout.spans["far"].stop
        self._live = step.saved("bank") | (step.changes.saved("changes") if hypotheses else {})
        carried = list(self._live.values())
        for name, observer in self.observers.items():
            if not (hypotheses and name == "adaptive"):
                self._live |= observer.struct.saved(name)
        for prior, hypothesis in zip(priors.HYPOTHESES, hypotheses, strict=False):
            self._live |= hypothesis.saved(f"hypothesis.{prior.name}")
        if unit.run or model.starts or model.events or model.lags:
            self._add_runs(unit, model, carried)
        if any(each.relative_sd for each in unit.sensors.values()):
            self._keep_sensor_variances(unit)
        self._sample = np.empty((1, sample_width(unit)))
        self._estimate = np.empty((1, layout.width))
        self._points_at_own_rows = False
        self._unit, self._model = unit, model
        gaps = {name: unit.sensors[name].every for name in layout.sampled if hypotheses}
        self.learning = Learning(
            step, gaps, [layout.channels[place].name for place in step.tags.channels], unit.run is not None
        )
        self.sizes = {name: len(each.view) for name, each in self._live.items()}
        """The name and length of each field of a snapshot."""
        self._views = [each.view for each in self._live.values()]
        self._triangles = triangles_of(self.sizes)
        self.blank = self.pack(self.snapshot())
        self._run, self._address = callable_from_python(kernels.run), self._step.address

    def _add_runs(self, unit: UnitConfig, model: ModelDefinition, carried: list[Field]) -> None:
        step, events = self._step, new_events(self._step, model)
        runs = self._runs = new_runs(unit, model, events, new_carryover(carried))
        step.runs, step.watch_runs = runs.address, address_of(watch_runs)
        step.review_runs = address_of(review_runs)
        if model.events:
            step.events, step.take_events = events.address, address_of(take_events)
        # A reset does not end a run.
        outlives = (Outlives.RESET if unit.run else Outlives.EDIT) | Outlives.REPLACEMENT
        self._live |= runs.saved("runs", Saved(outlives=outlives)) | step.posterior.saved("posterior")
        # A start sets these, where they depend on the run.
        for name, system in (("plain", step.system), ("augmented", step.instruments.augmented)):
            for field in ("initial", "initial_variance", "typical"):
                view = getattr(system, field)[: system.states]
                self._live[f"start.{name}.{field}"] = Field(view, Saved(("state",), outlives))

    def _keep_sensor_variances(self, unit: UnitConfig) -> None:
        """Saves those that depend on the value, since they are read before the next sample sets them."""
        system, augmented = self._step.system, self._step.instruments.augmented
        for place, (name, sensor) in enumerate(unit.sensors.items()):
            if not sensor.relative_sd:
                continue
            for field, array, at in (
                ("plain", system.sensor_variance, place),
                ("augmented", augmented.sensor_variance, place),
                ("lower", augmented.lower, augmented.biases + place),
                ("upper", augmented.upper, augmented.biases + place),
            ):
                self._live[f"relative.{name}_{field}"] = Field(array[at : at + 1], Saved((OWN,)))

    @property
    def declared(self) -> dict[str, Saved]:
        return {name: each.declared for name, each in self._live.items()}

    @cached_property
    def description(self) -> Description:
        step, about = self._step, describe(self._unit, self._model, tuple(self.observers))
        signs = zip(about.variables, step.system.log_sign, strict=False)
        about = replace(about, logarithms=tuple(name for name, sign in signs if sign))
        if not step.weights.hypotheses:
            return about
        changes = zip(step.changes.entries.tolist(), step.changes.ramps.tolist(), strict=True)
        return replace(
            about, hypotheses=tuple(each.name for each in priors.HYPOTHESES), changes=tuple(changes)
        )

    def apply(self, actions: Sequence[Action]) -> None:
        if actions:
            state = self.snapshot()
            now, blank = self.by_name(state), self.by_name(self.blank.unpacked())
            for action in actions:
                action.apply(now, blank)
            self.load(State(state.numbers, now.learners))

    def run(self, samples: Floats, estimates: Floats) -> None:
        """Writes an estimate for each sample, or only the last one if there is room for just one."""
        step, single = self._step, len(samples) == 1
        # Pointing the kernel at new arrays costs more than copying one row in and out.
        if not (single and self._points_at_own_rows):
            step.samples, step.estimates = (self._sample, self._estimate) if single else (samples, estimates)
            self._points_at_own_rows = single
            step.sample_count, step.keep_all = len(samples), len(estimates) == len(samples)
        if single:
            self._sample[:] = samples
        self._run(self._address)
        while self.learning.do_what_is_due():
            self._run(self._address)
        if single:
            estimates[:] = self._estimate

    def is_set_aside(self, sensor: int) -> bool:
        sensors = self._step.sensors
        return bool(sensors.withheld[sensor] or sensors.excluded_for[sensor])

    def expected(self, sensor: int) -> tuple[float, float]:
        """The mean and the variance that the last sample's reading was expected to have."""
        gate = self._step.gate
        return gate.expected.item(sensor), gate.expected_variances.item(sensor)

    def hold_inputs(self) -> dict[str, float]:
        """The measured inputs as they stand, as raw readings. From now on they do not count as frozen."""
        self._step.assumes_inputs = 1
        intake, tags = self._step.intake, self._step.tags
        values = dict(zip(tags.channels.tolist(), tags.features[0].tolist(), strict=False))
        values |= enumerate(self._step.sample.inputs[: intake.inputs].tolist())
        return {
            name: (values[i] - intake.offsets[i]) / intake.scales[i]
            for i, name in enumerate(self.description.instruments)
            if i in values and name in self._unit.inputs
        }

    def snapshot(self) -> State:
        return State(np.concatenate(self._views, dtype=np.float64), self.learning.learners)

    def pack(self, state: State) -> Packed:
        return Packed(state, self._triangles)

    def by_name(self, state: State) -> Snapshot:
        """Its fields are views of the state's numbers."""
        return Snapshot(self.description, split(state.numbers, self.sizes), state.learners, self.declared)

    def load(self, snapshot: State) -> None:
        start = 0
        for view in self._views:
            view[:] = snapshot.numbers[start : start + len(view)]
            start += len(view)
        self.learning.load(snapshot.learners)
        for observer in self.observers.values():
            if isinstance(pf := observer.struct, ParticleFilter):
                # What it knows of the old particles goes too, or a replay would depend on when it is made.
                pf.drawn = 0
                pf.mixture.is_bent[:] = 0.0
