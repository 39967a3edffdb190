"""The keys of runs, events, outputs, tables and instruments. Nothing here is compiled."""

import re

import pytest

from stirsense import ConfigError, Estimator
from stirsense.config import parse_config
from stirsense.estimation.bank import layout_of
from stirsense.model.definition import define_model
from stirsense.model.expression import evaluate
from stirsense.persistence.upgrades import _fingerprint

BATCH = """
[units.r.run]
id = { column = "Batch", node = "ns=2;i=1" }
active = "pump > 0"
[units.r.model]
kind = "equations"
time_unit = "d"
parameters = { k = { value = 1, sd = 0.1, per_run = true }, V = 2 }
let = { r = "k * cp(x)" }
states.x = { rate = "-r", initial = "charge / V", initial_sd = "0.1 * charge", noise = 0 }
events.dose = { when = "run_time > 1", set = { x = "x + 1" } }
tables.cp = { x = [1, 2], y = [3, 4] }
[units.r.inputs]
pump = {}
charge = { range = [0, 20] }
[units.r.sensors]
x = { sd = 0.1, lag = "15s" }
lab = { measures = "x", sd = 0.1, relative_sd = 0.05, sampled = true, every = "8h" }
[units.r.outputs]
r = { expression = "r", min = 0, max_sd = 1 }
[units.r.write]
"r.sd" = { node = "ns=2;i=2" }
"""
NEW_WORDS_AS_NAMES = """
[units.r.model]
kind = "equations"
time_unit = "min"
parameters = { where = 2, and = 3, or = 5, not = 7, sin = { value = 11, sd = 1 }, log10 = 13 }
let = { cos = "not - and" }
[units.r.model.states]
run_time = { rate = "not - run_time * where + or * cos / log10", initial = 1, initial_sd = 1, noise = 0 }
[units.r.inputs]
run = {}
[units.r.sensors]
active = { measures = "not + run * sin - run_time", sd = 1 }
"""


def defined(text):
    unit = parse_config(text).units["r"]
    model = define_model(unit)
    return model, _fingerprint(unit, model, layout_of("r", unit, model).observers)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ('id = { column = "Batch", node = "ns=2;i=1" }\nactive = "pump > 0"', "", "run.id: is missing"),
        ('{ column = "Batch", node = "ns=2;i=1" }', '"Batch"', "run.id: must be a table"),
        ("column", "colum", "run.id.colum: unknown key; did you mean 'column'"),
        ("i=1", "i=2", "run.id.node: units.r.write.r.sd would overwrite"),
        ('"pump > 0"', "true", "run.active: must be text"),
        ("pump > 0", "pmp > 0", "run.active: there is no name 'pmp'"),
        ("pump > 0", "r > 0", "run.active: cannot depend on k"),
        ("pump > 0", "run_time < 3", "run.active: cannot depend on run_time"),
        ("pump = {}", "pump = {}\nrun = {}", "inputs.run: is the name of the batch id"),
        ("pump = {}", "pump = { per_run = true }", "inputs.pump.per_run: needs `value`"),
        ("sd = 0.1, per_run", "per_run", "model.parameters.k.per_run: needs an `sd`"),
        (BATCH[: BATCH.index("[units.r.model]")], "", "model.parameters.k.per_run: needs a `run` table"),
        ("charge / V", "x / V", "model.states.x.initial: cannot depend on x"),
        ('"charge / V"', "[1]", "model.states.x.initial: must be a finite number, or an expression"),
        ('"charge / V"', "nan", "model.states.x.initial: must be a finite number"),
        ("0.1 * charge", "0.1 *", "model.states.x.initial_sd: expected a number"),
        ("0.1 * charge", "-1", "model.states.x.initial_sd: must be from 0"),
        ("run_time > 1", "x > 1", "model.events.dose.when: cannot depend on x"),
        ('when = "run_time > 1", ', "", "model.events.dose.when: is missing"),
        ('{ x = "x + 1" }', "{}", "model.events.dose.set: "),
        ('x = "x + 1"', "k = 1", "model.events.dose.set.k: is not a state"),
        ("x + 1", "x + y", "model.events.dose.set.x: there is no name 'y'"),
        ("[1, 2]", "[2, 2]", "model.tables.cp.x: must rise"),
        ("[3, 4]", "[3]", "model.tables.cp.y: has 1 numbers"),
        ("[1, 2]", str(list(range(201))), "model.tables.cp.x: .*200"),
        ("tables.cp", "tables.sin", "model.tables.sin: is the name of a function"),
        ("tables.cp", "tables.V", "model.tables.V: is also a name under model.parameters"),
        ("cp(x)", "cp(x, x)", "model.let.r: cp takes one argument"),
        ("cp(x)", "cpp(x)", "model.let.r: there is no function 'cpp'; did you mean 'cp'"),
        ("r = { expression", "x = { expression", "outputs.x: is also a name under model.states"),
        ('expression = "r"', 'expression = "q"', "outputs.r.expression: there is no name 'q'"),
        ("min = 0, max_sd", "min = 0, max = 0, max_sd", "outputs.r.min: must be below"),
        ("max_sd = 1", "max_sd = 0", "outputs.r.max_sd: must be greater than 0"),
        ('"r.sd"', '"x.lag"', "write.x.lag: is not estimated"),
        ('"15s"', "15", "sensors.x.lag: 15 is not a duration"),
        ("0.05", "5", "sensors.lab.relative_sd: must be less than or equal to 1"),
        ("sampled = true, ", "", "sensors.lab.every: needs `sampled = true`"),
        ('"8h"', '"0h"', "sensors.lab.every: must be longer than 0"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_refused_with_its_key(right, wrong, message):
    assert right in BATCH
    with pytest.raises(ConfigError, match=re.escape("units.r.") + message):
        Estimator.from_config(parse_config(BATCH.replace(right, wrong, 1)))


def test_a_start_is_worked_out_from_the_inputs():
    model, _ = defined(BATCH)
    assert [(each.value, each.sd) for each in model.states] == [(5, 1), (5, 0)]
    assert [each.value for each in model.started_at({"pump": 1, "charge": 6}).states] == [3, 3]


def test_a_checkpoint_outlives_new_outputs_tags_and_errors_but_not_a_new_event():
    before = defined(BATCH)[1]
    for old, new in (
        ('expression = "r"', 'expression = "x"'),
        ("Batch", "Lot"),
        ("0.05", "0.1"),
        ("8h", "9h"),
    ):
        assert defined(BATCH.replace(old, new))[1] == before
    assert defined(BATCH.replace("run_time > 1", "pump > 1"))[1] != before


def test_names_of_the_first_release_keep_their_meaning_and_their_checkpoints():
    model, mark = defined(NEW_WORDS_AS_NAMES)
    values = {each.name: each.value for each in model.constants} | {"run_time": 17.0, "run": 19.0}
    assert evaluate(model.rates[0], values, run_time=1e9) == pytest.approx(7 - 17 * 2 + 5 * (7 - 3) / 13)
    assert evaluate(model.sensors["active"], values, run_time=1e9) == 7 + 19 * 11 - 17
    assert mark == "fa052cf2292d3d2cfc334da3426668bd"  # as commit b024819 gives it
