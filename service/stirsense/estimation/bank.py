"""Builds a unit's compiled bank, runs samples through it, and copies its state in and out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from stirsense.config import UnitConfig
from stirsense.estimation.actions import Action
from stirsense.estimation.description import Description, describe
from stirsense.estimation.estimate import Channel, Floats, Layout, Quantity
from stirsense.estimation.learning import Learning
from stirsense.estimation.packed import Packed, State
from stirsense.estimation.samples import sample_width
from stirsense.estimation.snapshots import Snapshot, split
from stirsense.model import regression
from stirsense.model.definition import ModelDefinition, Output, Variable, channels_of
from stirsense.model.system import build_system
from stirsense.native.compiler import address_of, begin_compiling, callable_from_python
from stirsense.native.struct import floats, ints, zeros
from stirsense.numerics.belief import Observer, Sample, new_belief
from stirsense.numerics.formulas import new_formulas
from stirsense.observers import ekf
from stirsense.observers.catalog import BUILDERS
from stirsense.observers.pf import ParticleFilter
from stirsense.supervision import priors
from stirsense.supervision import step as kernels
from stirsense.supervision.blend import new_lab
from stirsense.supervision.carryover import new_carryover
from stirsense.supervision.decisions import new_decisions
from stirsense.supervision.doses import new_doses, take_doses
from stirsense.supervision.events import new_events
from stirsense.supervision.inputs import new_inputs
from stirsense.supervision.instruments import new_instruments
from stirsense.supervision.intake import new_intake
from stirsense.supervision.mending import new_mending
from stirsense.supervision.outputs import measure_outputs
from stirsense.supervision.readings import new_readings
from stirsense.supervision.rivals import limit_biases, new_rivals
from stirsense.supervision.runs import new_runs, review_runs, watch_runs
from stirsense.supervision.scales import new_scales
from stirsense.supervision.selection import new_selection
from stirsense.supervision.stacking import new_targets
from stirsense.supervision.state import Step
from stirsense.supervision.tags import new_tags
from stirsense.supervision.verdicts import ID_WORDS
from stirsense.supervision.weights import new_weights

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
        begin_compiling(kernels.run)  # as long as all the rest together
        system, augmented = build_system(unit, model), build_system(unit, model, augmented=True)
        # A held value may lie anywhere within its deadband.
        for each in (system, augmented):
            each.sensor_variance[: each.sensors] += [one.deadband**2 / 3 for one in unit.sensors.values()]
        limit_biases(augmented)
        sample = Sample(inputs=zeros(system.inputs), readings=zeros(system.sensors))
        names, by_evidence = layout.observers, unit.supervisor == "evidence"
        has_rivals = "adaptive" in names and by_evidence and unit.screening
        rivals = new_rivals(augmented, sample) if has_rivals else ()
        as_observers = [Observer(each.belief, each.belief, ekf.predict, ekf.correct) for each in rivals]
        # Where rivals run, the declared one is the adaptive observer.
        self.observers = {
            name: as_observers[priors.DECLARED]
            if rivals and name == "adaptive"
            else BUILDERS[name](system, sample, unit.tuning, seed)
            for name in names
        }
        members = [*self.observers.values(), *as_observers[1:]]
        places = [names.index("adaptive"), *range(len(names), len(members))] if rivals else []
        learner = next((names.index(name) for name in ("adaptive", "mhe") if name in names), -1)
        selection = new_selection(
            tuple(each.belief for each in members),
            unit,
            [names.index(name) for name in BUILDERS if name in names],
            learner if model.estimated else -1,
        )
        weights = new_weights(selection, places, mixes=by_evidence and learner >= 0)
        scales = new_scales(system)
        intake = new_intake(unit, model)
        targets = new_targets(unit, model, system) if rivals else []
        regressors = [place for place, each in enumerate(layout.channels) if not each.sampled]
        tags = new_tags(regressors, len(layout.sampled), bool(targets) and unit.learning)
        lab = new_lab(system, tags, targets, model.seconds_per_time_unit)
        lab.lacks_equations = not unit.model.has_equations
        readings = new_readings(system, weights, scales, lab, unit, intake.barred[system.inputs :])
        readings.instruments = new_instruments(unit, system, augmented, model.seconds_per_time_unit)
        published: list[Variable | Output] = [*model.own_states, *model.estimated, *model.outputs]
        combined = augmented if rivals else system
        step = self._step = Step(
            system=system,
            screening=unit.screening,
            seconds_per_time_unit=model.seconds_per_time_unit,
            sample=sample,
            intake=intake,
            inputs=new_inputs(system, new_belief(augmented, sample, augmented.size)),
            instruments=readings.instruments,
            scales=scales,
            tags=tags,
            readings=readings,
            selection=selection,
            weights=weights,
            decisions=new_decisions(readings, scales),
            posterior=new_belief(combined, sample, combined.size, room=rivals[0].belief if rivals else None),
            structs=ints([each.struct.address for each in members]),
            predicts=ints([address_of(each.predict) for each in members]),
            corrects=ints([address_of(each.correct) for each in members]),
            outputs=new_formulas(system, sample, model, [each.tree for each in model.outputs]),
            measure_outputs=address_of(measure_outputs) if model.outputs else 0,
            notes=zeros(2 + ID_WORDS + len(model.events)),
            note_count=layout.width - layout.spans["far"].stop,
            far_at=layout.spans["far"].start,
            began=math.nan,
            lowest=floats([each.min for each in published]),
            highest=floats([each.max for each in published]),
            widest=floats([each.max_sd for each in published]),
            assumed=ints([each.is_assumed for each in model.states]),
            suspects=zeros(system.sensors),
            last_mean=floats(system.initial),
            **{name: zeros(len(members)) for name in ("failures", "backoff", "rest", "hopeless")},
        )
        self._live = step.saved("bank")
        for name, observer in self.observers.items():
            if not (rivals and name == "adaptive"):
                self._live |= observer.struct.saved(name)
        if rivals:
            step.rivals = rivals
            step.events = step.decisions.events = new_events(augmented, readings, scales)
            step.decisions.mending = new_mending(step.events, rivals)
            step.transition = floats(np.eye(system.states, augmented.size))
            self._live |= step.events.saved("events")
            for prior, rival in zip(priors.RIVALS, rivals, strict=True):
                self._live |= rival.saved(f"rival.{prior.name}")
        if unit.run or model.starts or model.events or model.lags:
            self._add_runs(unit, model)
        if any(each.relative_sd for each in unit.sensors.values()):
            self._keep_sensor_variances(unit)
        self._sample = np.empty((1, sample_width(unit)))
        self._estimate = np.empty((1, layout.width))
        self._single = False
        self._unit, self._model = unit, model
        gaps = {name: unit.sensors[name].every for name in layout.sampled if rivals}
        self.learning = Learning(
            step, gaps, [layout.channels[place].name for place in tags.channels], unit.run is not None
        )
        self.blank = Packed(self.snapshot())
        self._run, self._address = callable_from_python(kernels.run), self._step.address

    def _add_runs(self, unit: UnitConfig, model: ModelDefinition) -> None:
        step, doses = self._step, new_doses(self._step, model)
        supervision = {
            name: view for name, view in self._live.items() if name.startswith(("bank.", "events."))
        }
        runs = self._runs = new_runs(unit, model, doses, new_carryover(supervision))
        step.runs, step.watch_runs = runs.address, address_of(watch_runs)
        step.review_runs = address_of(review_runs)
        if model.events:
            step.doses, step.take_doses = doses.address, address_of(take_doses)
        self._live |= runs.saved("runs") | step.posterior.saved("posterior")
        # A start sets these, where they depend on the run.
        for name, system in (("plain", step.system), ("augmented", step.instruments.augmented)):
            for field in ("initial", "initial_variance", "typical"):
                self._live[f"start.{name}.{field}"] = getattr(system, field)[: system.states]

    def _keep_sensor_variances(self, unit: UnitConfig) -> None:
        """Those that follow the value are used before the next sample sets them again."""
        system, augmented = self._step.system, self._step.instruments.augmented
        for place, (name, sensor) in enumerate(unit.sensors.items()):
            if sensor.relative_sd:
                for field, array, at in (
                    ("plain", system.sensor_variance, place),
                    ("augmented", augmented.sensor_variance, place),
                    ("lower", augmented.lower, augmented.biases + place),
                    ("upper", augmented.upper, augmented.biases + place),
                ):
                    self._live[f"relative.{name}_{field}"] = array[at : at + 1]

    @property
    def sizes(self) -> dict[str, int]:
        """The name and length of each stretch of a snapshot."""
        return {name: len(view) for name, view in self._live.items()}

    @cached_property
    def description(self) -> Description:
        step, about = self._step, describe(self._unit, self._model, tuple(self.observers))
        signs = zip(about.variables, step.system.log_sign, strict=False)
        about = replace(about, logarithms=tuple(name for name, sign in signs if sign))
        if not step.weights.rivals:
            return about
        hypotheses = zip(step.events.entries.tolist(), step.events.ramps.tolist(), strict=True)
        return replace(about, rivals=tuple(each.name for each in priors.RIVALS), hypotheses=tuple(hypotheses))

    def apply(self, actions: Sequence[Action]) -> None:
        if actions:
            state = self.snapshot()
            now, blank = (
                Snapshot(self.description, split(numbers, self.sizes), learners)
                for numbers, learners in (state, self.blank.unpacked())
            )
            for action in actions:
                action.apply(now, blank)
            self.load(State(state.numbers, now.learners))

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
        while self.learning.do_what_is_due():
            self._run(self._address)
        if single:
            estimates[:] = self._estimate

    def is_set_aside(self, sensor: int) -> bool:
        readings = self._step.readings
        return bool(readings.withheld[sensor] or readings.left_out[sensor])

    def expected(self, sensor: int) -> tuple[float, float]:
        """The mean and the variance that the last sample's reading was expected to have."""
        readings = self._step.readings
        return readings.expected.item(sensor), readings.expected_variances.item(sensor)

    def hold_inputs(self) -> dict[str, float]:
        """The measured inputs as they stand, as raw readings. From now on they do not count as frozen."""
        self._step.inputs.are_assumed = 1
        intake, tags = self._step.intake, self._step.tags
        values = dict(zip(tags.channels.tolist(), tags.features[0].tolist(), strict=False))
        values |= enumerate(self._step.sample.inputs[: intake.inputs].tolist())
        return {
            name: (values[i] - intake.offsets[i]) / intake.scales[i]
            for i, name in enumerate(self.description.instruments)
            if i in values and name in self._unit.inputs
        }

    def snapshot(self) -> State:
        return State(np.concatenate(list(self._live.values()), dtype=np.float64), self.learning.learners)

    def load(self, snapshot: State) -> None:
        start = 0
        for view in self._live.values():
            view[:] = snapshot.numbers[start : start + len(view)]
            start += len(view)
        self.learning.load(snapshot.learners)
        for observer in self.observers.values():
            if isinstance(pf := observer.struct, ParticleFilter):
                # What it knows of the old particles goes too, or a replay would depend on when it is made.
                pf.drawn = 0
                pf.mixture.is_bent[:] = 0.0
