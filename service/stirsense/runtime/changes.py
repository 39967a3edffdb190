"""What a configuration that was loaded again changes, and which of that must wait for a restart."""

from dataclasses import dataclass
from typing import Any

from stirsense.config import Config
from stirsense.errors import ConfigError
from stirsense.wording import listed

# A table stays as it was while one of these differs, since its other keys were chosen to go with them.
_FIXED = {
    "plant": ("polling", "clock", "heartbeat"),
    "http": ("host", "port"),
    "opcua_server": ("host", "port"),
    "store": ("path",),
    "standby": ("partner",),
}
_SECURED_OR_NOT = ("http", "opcua_server")
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class Changes:
    config: Config
    """What is to be in force: the new file, but for the tables that wait."""
    edited: list[str]
    added: list[str]
    removed: list[str]
    tables: list[str]
    """Those that changed, and can be applied."""
    waiting: dict[str, str]
    """Those that need a restart, each with the reason."""

    @property
    def restart_notice(self) -> str | None:
        reasons = (f"[{table}] stays as it was, because {why}" for table, why in self.waiting.items())
        return f"a restart is needed: {'; '.join(reasons)}" if self.waiting else None

    def describe(self) -> str:
        groups = {"changed": self.edited + [f"[{each}]" for each in self.tables]}
        groups |= {"added": self.added, "removed": self.removed}
        parts = [f"{listed(names, most=_NAMES_SHOWN)} {verb}" for verb, names in groups.items() if names]
        text = f"the configuration is reloaded ({'; '.join(parts) or 'no unit changed'})"
        if "plant" in self.tables:
            text += ". The plant's session goes on, so a new login or certificate counts from the next one"
        return f"{text}. But {self.restart_notice}" if self.waiting else text


def compare(old: Config, new: Config) -> Changes:
    if old.plant and new.plant and old.plant.endpoint != new.plant.endpoint:
        raise ConfigError(
            f"{new.source}: plant.endpoint: a change needs a restart. Until then nothing of this file is "
            "used, since its tags and its login are meant for another server"
        )
    waiting = {
        table: why
        for table in _FIXED
        if (why := _why_restart(table, getattr(old, table), getattr(new, table)))
    }
    return Changes(
        config=new.model_copy(update={table: getattr(old, table) for table in waiting}),
        # `==` overlooks the order within a table, which is that of the events and of the columns.
        edited=[name for name, unit in new.units.items() if repr(unit) != repr(old.units.get(name, unit))],
        added=[name for name in new.units if name not in old.units],
        removed=[name for name in old.units if name not in new.units],
        tables=[
            table
            for table in (*_FIXED, "lims")
            if table not in waiting and repr(getattr(old, table)) != repr(getattr(new, table))
        ],
        waiting=waiting,
    )


def _why_restart(table: str, old: Any, new: Any) -> str | None:
    if old is None or new is None:
        return None if old is new else f"the table was {'removed' if new is None else 'added'}"
    for key in _FIXED[table]:
        if getattr(old, key) != getattr(new, key):
            return f"its `{key}` changed"
    if table in _SECURED_OR_NOT and bool(old.certificate) != bool(new.certificate):
        return f"its `certificate` was {'added' if new.certificate else 'removed'}"
    return None
