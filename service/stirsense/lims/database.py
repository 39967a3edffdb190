"""Runs the user's query on a LIMS's database. It commits nothing, and no message holds the password."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from math import isfinite
from pathlib import Path
from time import time as wall_time
from typing import Any
from urllib.parse import quote, quote_plus

import sqlalchemy as sql

from stirsense.config.lims import LimsConfig
from stirsense.config.secrets import read_secret
from stirsense.errors import ConfigError, StirsenseError
from stirsense.historian.timeline import LEAST_UNIX_TIME
from stirsense.lims.results import MAX_RESULTS, TAKEN_AS_UTC, Fetched, Key, Reported, Sensors, as_limit
from stirsense.times import LAST_TIME
from stirsense.wording import listed

_NEEDED = ("time", "name", "value")


class Database:
    def __init__(self, config: LimsConfig, sensors: Sensors, zone: tzinfo | None) -> None:
        """It does not connect. ConfigError, which begins with the key, for a URL that cannot be used."""
        self._sensors, self._zone, self._look_back = sensors, zone, config.look_back
        # SQLAlchemy sees no parameter before a cast in PostgreSQL's spelling.
        self._query = sql.text((config.query or "").replace(":since::", "(:since)::"))
        parameters = self._query.compile().params.keys()
        if unknown := parameters - {"since"}:
            raise ConfigError(f"query: the only parameter is :since, not :{min(unknown)}; a colon is \\:")
        self._has_since = bool(parameters)
        place, url = _read_url(config)
        self._secrets = _secrets_in(url)
        try:
            self._engine = sql.create_engine(url, poolclass=sql.NullPool)
        except ImportError as error:
            remedy = "install it; `pip install 'stirsense[lims]'` brings PostgreSQL's"
            raise ConfigError(f"{place} needs the driver {error.name}; {remedy}") from None
        except Exception:  # its text may quote the URL
            raise ConfigError(f"{place} names no database that SQLAlchemy knows, or a bad option") from None

    def fetch(self, now: float) -> Fetched:
        asked_at, since = wall_time(), now - self._look_back
        local = datetime.fromtimestamp(since, self._zone or UTC).replace(tzinfo=None, microsecond=0)
        rows = self._ask(local)
        if not rows and self._has_since and self._engine.name == "sqlite":
            # It has no type for times, and a number of seconds is less than any date in text.
            rows = [each for each in self._ask(since) if isinstance(each["time"], int | float)]
        found = Fetched()
        twice: set[Key] = set()
        for row in rows:
            try:
                self._take(row, found, twice, asked_at)
            except StirsenseError as error:
                cells = ", ".join(f"{key} {str(row[key])!r:.60}" for key in _NEEDED)
                found.bad_rows.append(f"the row with {cells}: {error}")
        for key in twice:
            del found.results[key]
        return found

    def _ask(self, since: datetime | float) -> Sequence[dict[str, Any]]:
        query, url = self._query, self._engine.url
        if self._has_since:
            query = query.bindparams(sql.bindparam("since", since))
        file = url.database if self._engine.name == "sqlite" and "uri" not in url.query else None
        if file and not Path(file).is_file():  # SQLite would make it
            raise StirsenseError(f"there is no file {Path(file).absolute()}")
        try:
            with self._engine.connect() as connection:
                answer = connection.execute(query)
                names, rows = [each.lower() for each in answer.keys()], answer.fetchmany(MAX_RESULTS + 1)  # noqa: SIM118
        except Exception as error:  # each driver has its own
            cause = str(getattr(error, "orig", None) or error)
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            raise StirsenseError(f"the query failed: {' '.join(cause.split())[:400]}") from None
        if missing := [f"`{each}`" for each in _NEEDED if each not in names]:
            raise StirsenseError(f"the query gives no column {listed(missing, 'or')}; name each with AS")
        if len(rows) > MAX_RESULTS:
            raise StirsenseError(f"the query gives over {MAX_RESULTS:,} rows; narrow it with :since")
        return [dict(zip(names, row, strict=True)) for row in rows]

    def _take(self, row: dict[str, Any], found: Fetched, twice: set[Key], asked_at: float) -> None:
        if row["name"] is None:
            raise StirsenseError("it has no name")
        name, unit = str(row["name"]), row.get("unit")
        to = self._sensors.find(name, None if unit is None else str(unit).strip())
        if to is None:
            of = "" if unit is None else f" of {unit!r:.80}"
            found.remarks.append(f"{name!r:.80} is the `column` of no lab sensor{of}, and is passed over")
        elif row["value"] is not None and str(row["value"]).strip():  # else the lab is still at work on it
            key, value = Key(to[0], self._seconds(row["time"], found), to[1]), _value_of(row["value"])
            if found.results.setdefault(key, Reported(value, asked_at, "")).value != value:
                twice.add(key)
                raise StirsenseError("another row has another value; have the query give only the valid one")

    def _seconds(self, given: object, found: Fetched) -> float:
        if isinstance(given, str):
            text = given.strip().upper()
            try:
                given = datetime.fromisoformat(text) if ":" in text else float(text)
            except ValueError:
                raise StirsenseError("its time is not like 2026-01-05 09:40:00") from None
        if isinstance(given, datetime) and 1970 < given.year < 3000:
            if given.tzinfo is None:
                given = given.replace(tzinfo=self._zone or UTC)
                if given.utcoffset() != given.replace(fold=1).utcoffset():
                    raise StirsenseError("the clocks were changed at that time, so it needs an offset")
                if self._zone is None:
                    found.remarks.append(TAKEN_AS_UTC)
            return round(given.timestamp(), 3)
        if isinstance(given, int | float | Decimal) and LEAST_UNIX_TIME < float(given) < LAST_TIME:
            return round(float(given), 3)
        raise StirsenseError("its time is neither a date with a time of day nor Unix seconds")


def _value_of(given: object) -> float | str:
    text = str(given).strip()
    try:
        number = float(text.removeprefix("<").removeprefix("=").replace("_", "?"))
    except ValueError:
        number = float("nan")
    if not isfinite(number):
        raise StirsenseError('its value is neither a number nor a limit like "<0.01"')
    return as_limit(number) if text.startswith("<") else number


def _read_url(config: LimsConfig) -> tuple[str, sql.URL]:
    """Where it is kept, and the URL."""
    if config.url_file:
        place, text = f"url_file: {config.url_file}", read_secret("url_file", config.url_file)
    else:
        name = config.url_env or ""
        if "://" in name:
            raise ConfigError("url_env: must be the name of a variable, and not the URL itself")
        place, text = f"url_env: the variable {name}", os.environ.get(name, "")
        if not text:
            raise ConfigError(f"{place} is not set")
    try:
        url = sql.make_url(text.strip())
    except (sql.exc.ArgumentError, ValueError):
        url = None
    # After a bare @, the rest of the password would pass for the host, which messages name.
    if url is None or (url.password and "@" in text.partition("://")[2].partition(":")[2].partition("@")[2]):
        form = "postgresql://user:password@host/database, with %40 for any other @"
        raise ConfigError(f"{place} must hold a URL like {form}")
    return place, url


def _secrets_in(url: sql.URL) -> list[str]:
    """Longest first, in each spelling. An option, or a part of an ODBC string, may hold one too."""
    options = [(key, each) for key, values in url.normalized_query.items() for each in values]
    options += [part.partition("=")[::2] for _, each in options for part in each.split(";")]
    secrets = [each for key, each in options if any(word in key.lower() for word in ("pass", "pwd", "token"))]
    secrets = [each.strip("{}") for each in (*secrets, url.password or "")]
    spellings = {spelt for each in secrets for spelt in (each, quote(each, safe=""), quote_plus(each))}
    return sorted(filter(None, spellings), key=len, reverse=True)
