"""A network's vessels and streams, for the page to draw."""

from collections.abc import Iterable
from typing import Any

from stirsense.config.model import ModelConfig


def describe_network(model: ModelConfig, states: Iterable[str]) -> dict[str, Any] | None:
    if model.kind != "reactions":
        return None
    volumes = {str(each.volume).strip(): name for name, each in model.vessels.items()}
    owners = {state: model.vessel_of(state) or volumes.get(state) for state in states}
    return {
        "vessels": [
            {"name": name, "states": [state for state, owner in owners.items() if owner == name]}
            for name in model.vessels
        ],
        "streams": [
            {"name": name, "from": each.source, "to": each.to, "flow": each.flow, "volume": each.volume}
            for name, each in model.streams.items()
        ],
    }
