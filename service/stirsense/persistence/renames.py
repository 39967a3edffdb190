"""Finds which input or sensor of an edited configuration is which of the old one."""

from collections.abc import Callable, Hashable

from stirsense.persistence.description import Description


def match_instruments(old: Description, new: Description) -> dict[str, str]:
    """New names by old ones. It tries one key after another, and pairs those that alone have its value."""

    def tag(about: Description, name: str) -> Hashable:
        each = about.instruments[name]
        return each.node and (each.node, each.element)

    def column(about: Description, name: str) -> Hashable:
        return about.instruments[name].column or name

    def quantity(about: Description, name: str) -> Hashable:
        return name in about.model.measured and (about.model.measured[name], about.instruments[name].sampled)

    def tag_and_quantity(about: Description, name: str) -> Hashable:
        return tag(about, name) and quantity(about, name) and (tag(about, name), quantity(about, name))

    keys: tuple[Callable[[Description, str], Hashable], ...]
    keys = (tag_and_quantity, lambda _, name: name, tag, column, quantity)
    matched: dict[str, str] = {}
    for key in keys:
        groups: dict[Hashable, tuple[list[str], list[str]]] = {}
        for side, (about, taken) in enumerate(((old, matched.keys()), (new, {*matched.values()}))):
            for name, each in about.instruments.items():
                if name not in taken and (value := key(about, name)):
                    groups.setdefault((each.is_input, value), ([], []))[side].append(name)
        matched |= {was[0]: now[0] for was, now in groups.values() if len(was) == len(now) == 1}
    return matched
