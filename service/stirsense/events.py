"""What can happen to a unit. The store keeps these events, and the routes list them."""

from typing import NamedTuple

# In the order in which those of one instant are listed.
KINDS = (
    *("service", "reload", "edit", "reset", "in_service", "lab"),
    *("run_end", "run_start", "event", "sensor", "quality", "outage", "store", "role"),
)
SERVICE, RELOAD, EDIT, RESET, IN_SERVICE, LAB = KINDS[:6]
RUN_END, RUN_START, EVENT, SENSOR, QUALITY, OUTAGE, STORE, ROLE = KINDS[6:]


class Event(NamedTuple):
    time: float
    kind: str
    text: str
    """The run's id, the name of the model's event, or a sentence. A quality's is "QUALITY: REASON"."""
    by: str | None = None
    until: float | None = None
    """The end of an outage."""


def with_note(text: str, note: str | None) -> str:
    return f"{text}: {note}" if note else text
