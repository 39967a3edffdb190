"""The [standby] table: this service is one of a pair, of which one writes."""

from collections.abc import Mapping
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from stirsense.config.base import Duration, FilePath, KeyProblem, Table
from stirsense.config.unit import UnitConfig

_LEAST_SAMPLES = 3


class StandbyConfig(Table):
    partner: str = Field(max_length=2048)
    """The other service of the pair, as `http://host:port` or `https://host:port`."""
    takeover_after: Duration = Field(10.0, ge=1, le=7 * 86400)
    """How long the written `heartbeat` tags may stand still. At least three sample periods."""
    partner_certificate: FilePath | None = None
    """The partner's HTTPS certificate, or its authority's. Default: this service's own, and the system's."""

    @field_validator("partner")
    @classmethod
    def _check_partner(cls, url: str) -> str:
        # No message repeats the text, which may hold a password.
        try:
            parts = urlsplit(url := url.strip())
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            if set(url) & set("@?# ") or not url.isprintable():
                raise ValueError
        except ValueError:
            raise ValueError('must look like "http://soft-b:8000"') from None
        return url.rstrip("/")

    def check_units(self, units: Mapping[str, UnitConfig]) -> None:
        periods = [unit.sample_period for unit in units.values() if "heartbeat" in unit.write]
        if not periods:
            raise KeyProblem("standby", "needs `heartbeat` in a unit's `write` table, to tell who is writing")
        if self.takeover_after < (least := _LEAST_SAMPLES * min(periods)) - 1e-9:
            raise KeyProblem("standby.takeover_after", f"must be three sample periods or more: {least:g}s")
