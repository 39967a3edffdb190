"""Builds the parts of the step, and joins them."""

import math
from collections.abc import Mapping

from stirsense.config import UnitConfig
from stirsense.model.definition import ModelDefinition, Output, Variable, channels_of
from stirsense.model.system import System
from stirsense.native.compiler import address_of
from stirsense.native.struct import floats, ints
from stirsense.numerics.belief import Observer, new_belief
from stirsense.numerics.formulas import new_formulas
from stirsense.observers import ekf
from stirsense.observers.catalog import BUILDERS
from stirsense.supervision.adaptation import new_adaptation
from stirsense.supervision.bank.hypotheses import Hypothesis
from stirsense.supervision.bank.members import new_members
from stirsense.supervision.bank.selection import new_selection
from stirsense.supervision.bank.weights import new_weights
from stirsense.supervision.changes.decisions import Decisions
from stirsense.supervision.changes.effect import new_effect
from stirsense.supervision.changes.glr import new_change_test
from stirsense.supervision.channels.gate import new_gate
from stirsense.supervision.channels.inputs import new_inputs
from stirsense.supervision.channels.instruments import new_instruments
from stirsense.supervision.channels.intake import new_intake
from stirsense.supervision.channels.sensors import new_sensors
from stirsense.supervision.channels.spikes import new_spikes
from stirsense.supervision.convergence import Convergence
from stirsense.supervision.outputs import measure_outputs
from stirsense.supervision.scales import new_scales
from stirsense.supervision.stacking.blend import Lab, new_lab
from stirsense.supervision.stacking.floors import new_floors
from stirsense.supervision.stacking.posterior import new_targets
from stirsense.supervision.stacking.tags import new_tags
from stirsense.supervision.state import Step


def as_observer(hypothesis: Hypothesis) -> Observer:
    return Observer(hypothesis.belief, hypothesis.belief, ekf.predict, ekf.correct)


def new_step(
    unit: UnitConfig,
    model: ModelDefinition,
    systems: tuple[System, System],
    observers: Mapping[str, Observer],
    hypotheses: tuple[Hypothesis, ...],
) -> Step:
    """`systems` are the plain one and the augmented one. The declared hypothesis is among the observers."""
    (system, augmented), names = systems, list(observers)
    filters = [*observers.values(), *map(as_observer, hypotheses[1:])]
    sample, combined = filters[0].belief.sample, augmented if hypotheses else system
    learner = next((names.index(name) for name in ("adaptive", "mhe") if name in names), -1)
    by_trust = [names.index(name) for name in BUILDERS if name in names]
    beliefs = tuple(each.belief for each in filters)
    selection = new_selection(beliefs, unit, by_trust, learner if model.estimated else -1)
    places = [learner, *range(len(names), len(filters))] if hypotheses else []
    weights = new_weights(selection, places, mixes=unit.supervisor == "evidence" and learner >= 0)
    scales, intake, lab = (
        new_scales(system),
        new_intake(unit, model),
        _new_lab(unit, model, system, bool(hypotheses)),
    )
    members = new_members(system, scales, weights, filters, hypotheses)
    instruments = new_instruments(unit, system, augmented, model.seconds_per_time_unit)
    sensors = new_sensors(unit, lab, scales, intake.barred[system.inputs :], bool(hypotheses))
    gate = new_gate(unit, weights, sensors, instruments)
    inputs = new_inputs(intake, members, new_belief(augmented, sample, augmented.size))
    published: list[Variable | Output] = [*model.own_states, *model.estimated, *model.outputs]
    step = Step(
        system=system,
        screening=unit.screening,
        seconds_per_time_unit=model.seconds_per_time_unit,
        sample=sample,
        scales=scales,
        intake=intake,
        inputs=inputs,
        spikes=new_spikes(inputs, gate),
        instruments=instruments,
        sensors=sensors,
        gate=gate,
        members=members,
        selection=selection,
        weights=weights,
        posterior=new_belief(combined, sample, combined.size),
        decisions=Decisions(sensors=sensors, weights=weights),
        adaptation=new_adaptation(members, gate, augmented),
        tags=lab.tags,
        lab=lab,
        floors=new_floors(model, members, lab),
        convergence=Convergence(assumed=ints([each.is_assumed for each in model.states])),
        outputs=new_formulas(system, sample, model, [each.tree for each in model.outputs]),
        measure_outputs=address_of(measure_outputs) if model.outputs else 0,
        began=math.nan,
        lowest=floats([each.min for each in published]),
        highest=floats([each.max for each in published]),
        widest=floats([each.max_sd for each in published]),
    )
    if hypotheses:
        step.changes = step.decisions.test = new_change_test(augmented, gate, scales)
        step.adaptation.effect = new_effect(step.changes, augmented)
    return step


def _new_lab(unit: UnitConfig, model: ModelDefinition, system: System, has_hypotheses: bool) -> Lab:
    targets = new_targets(unit, model, system) if has_hypotheses else []
    sampled = {name for name, each in unit.sensors.items() if each.sampled}
    regressors = [place for place, name in enumerate(channels_of(unit, model)) if name not in sampled]
    tags = new_tags(system, regressors, len(sampled), bool(targets) and unit.learning)
    lab = new_lab(system, tags, targets, model.seconds_per_time_unit)
    lab.lacks_equations = not unit.model.has_equations
    return lab
