"""`stirsense check`: builds each unit, tries its tags, and says what its sensors can see."""

import asyncio
import logging
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from stirsense.config import Config, UnitConfig
from stirsense.errors import StirsenseError, suggestion
from stirsense.estimation.estimate import Layout
from stirsense.estimation.estimator import Estimator
from stirsense.model.definition import ignored_inputs
from stirsense.model.uom.review import uom_warnings
from stirsense.offline.observability.findings import examine
from stirsense.offline.observability.operating import Setting
from stirsense.offline.observability.report import describe
from stirsense.opcua.review import security_warnings
from stirsense.store.checkpoints import foresee_restart
from stirsense.wording import aligned, counted, listed, printable, significant

if TYPE_CHECKING:
    from stirsense.opcua.plant.probe import TagReport


def check_config(
    config: Config, unit: str | None, assignments: Sequence[str], connect: bool, wanted: Sequence[str] = ()
) -> None:
    """Prints the report. Raises StirsenseError for a bad unit, and at the end for tags that fail."""
    if unit is not None:
        config = config.model_copy(update={"units": {unit: config.units[config.unit_name(unit)]}})
    given = _parse_assignments(config, assignments)
    layouts, outlooks, notes = {}, {}, {}
    for name in config.units:
        estimator = Estimator.from_config(config, name)
        layouts[name], notes[name] = estimator.layout, _on_ignored_inputs(estimator)
        if config.store:
            outlooks[name] = foresee_restart(config.store.path, estimator)
    known = dict.fromkeys(name for layout in layouts.values() for name in layout.names)
    for name in (each for each in wanted if each not in known):
        raise StirsenseError(
            f"--want: there is no state, estimated parameter or output {name!r:.60}{suggestion(name, known)}"
        )
    print(f"{config.source}: {counted(len(layouts), 'valid unit')}")
    if config.plant:
        _warn_if_not_servable(config, strict=connect)
    for warning in security_warnings(config):
        print(f"warning: {printable(warning)}")
    tags = _try_tags(config) if connect else {}
    for name, each in config.units.items():
        prefix = f"units.{name}."
        own = (tag for key, tag in tags.items() if key.startswith(prefix))
        stated = [(tag.key.removeprefix(prefix), "its tag", tag.uom) for tag in own if tag.uom]
        for warning in uom_warnings(each, stated, prefix):
            print(f"warning: {warning}")

    alike: dict[str, tuple[dict[str, Setting], list[str]]] = {}
    for name, each in config.units.items():
        inputs = {}
        for key, source in each.inputs.items():
            tag = tags.get(f"units.{name}.inputs.{key}")
            if key in given:
                inputs[key] = Setting(given[key], "from --at")
            elif tag and tag.ok and isinstance(tag.value, float):
                value = significant(tag.value * source.scale + source.offset, 3)
                inputs[key] = Setting(value, "read from the plant")
        alike.setdefault(f"{_without_addresses(each)} {inputs}", (inputs, []))[1].append(name)
    for inputs, names in alike.values():
        _print_unit(config.units[names[0]], layouts[names[0]], names, inputs, wanted, notes[names[0]])
    if config.store and outlooks:
        print(f"\nAt a restart or reload with this file, from {printable(str(config.store.path))}:")
        for name, outlook in outlooks.items():
            text = printable(f"{name}: {outlook}")
            print(textwrap.fill(text, 100, initial_indent="  ", subsequent_indent="    "))
    if failing := [each for each in tags.values() if not each.ok]:
        lines = [f"{config.source}: {each.key}: {printable(each.detail)}" for each in failing[:10]]
        raise StirsenseError("\n".join([f"{len(failing)} of {len(tags)} tags cannot be used", *lines]))


def _parse_assignments(config: Config, assignments: Sequence[str]) -> dict[str, float]:
    units = config.units.values()
    measured = dict.fromkeys(name for unit in units for name in unit.sources if name in unit.inputs)
    values = {}
    for text in assignments:
        name, _, number = (part.strip() for part in text.partition("="))
        try:
            values[name] = float(number)
        except ValueError:
            values[name] = math.nan
        if not math.isfinite(values[name]):
            raise StirsenseError(f"--at: write an input and a number, like F0=6.5, not {text!r:.60}")
        if name not in measured:
            raise StirsenseError(f"--at: there is no measured input {name!r:.60}{suggestion(name, measured)}")
    return values


def _warn_if_not_servable(config: Config, strict: bool) -> None:
    from stirsense.runtime.service import check_servable
    from stirsense.web.tls import load_tls

    try:
        check_servable(config)
        load_tls(config.http)
    except StirsenseError as error:
        # The file may be meant for `replay`, or its secrets may exist only where it is deployed.
        if strict:
            raise
        print(f"warning: `serve` would not start here: {error}")


def _try_tags(config: Config) -> dict[str, "TagReport"]:
    from stirsense.opcua.plant.probe import probe_tags

    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
    remarks: list[str] = []
    tags = asyncio.run(probe_tags(config, remarks.append))
    rows = [["key", "tag", "state", "value", "", ""]]
    for each in tags:
        value = f"{each.value:g}" if isinstance(each.value, float) else each.value or ""
        history = {True: "has history", False: "no history", None: ""}[each.has_history]
        rows.append([each.key, each.node, "ok" if each.ok else "FAILS", value, history, each.detail])
    print("", *aligned([[printable(cell) for cell in row] for row in rows]), sep="\n")
    if remarks:
        print("", *map(printable, remarks), sep="\n")
    return {each.key: each for each in tags}


def _without_addresses(unit: UnitConfig) -> str:
    """Equal for units that differ only in which tags and columns they use."""
    sources = {"__all__": {"node", "index", "column", "in_service"}}
    addresses: dict[str, Any] = {"write": True, "inputs": sources, "sensors": sources, "run": {"id"}}
    text = repr(unit.model_dump(exclude=addresses))
    return f"{text} {[each.node is None for each in unit.sources.values()]}"


def _on_ignored_inputs(estimator: Estimator) -> str | None:
    if not (ignored := ignored_inputs(estimator.config, estimator._model)):
        return None
    if estimator._bank.learning.tags:
        return f"Inputs that no equation uses, which serve only the regression: {listed(ignored)}."
    return f"warning: no equation uses {listed(ignored)}, and this unit has no regression on the tags"


def _print_unit(
    unit: UnitConfig,
    layout: Layout,
    names: list[str],
    inputs: dict[str, Setting],
    wanted: Sequence[str],
    note: str | None,
) -> None:
    if not unit.model.has_equations:
        tags = counted(len(unit.sources) - len(unit.sensors) if unit.learning else 0, "tag")
        print(f"\n{', '.join(names)}: a regression of {listed(list(unit.sensors))} on {tags}")
        print("  It has no equations to examine. `stirsense validate` shows what the tags can tell.")
        return
    sizes = {"state": layout.states, "sensor": unit.sensors, "estimated parameter": layout.parameters}
    sizes |= {noun: each for noun, each in (("output", layout.outputs), ("event", layout.events)) if each}
    print(f"\n{', '.join(names)}: {', '.join(counted(len(each), noun) for noun, each in sizes.items())}")
    print(f"  Observers: {', '.join(layout.observers)}. Supervisor: {unit.supervisor}.")
    if note:
        print(f"  {printable(note)}")
    adapts = bool({"adaptive", "mhe"} & {*layout.observers})
    for line in describe(examine(unit, inputs, wanted), adapts):
        print(f"  {printable(line)}".rstrip())
