"""Reads a configuration file, and turns whatever is wrong with it into one clear message."""

import logging
import re
import tomllib
from collections.abc import Sized
from os import PathLike
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationError, model_validator

from stirsense.config.base import KeyProblem, Table
from stirsense.config.http import HttpConfig
from stirsense.config.lims import LimsConfig
from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.config.plant import PlantConfig
from stirsense.config.standby import StandbyConfig
from stirsense.config.store import StoreConfig
from stirsense.config.unit import Tag, UnitConfig
from stirsense.encoding import decode_toml
from stirsense.errors import ConfigError, suggestion
from stirsense.wording import duration

log = logging.getLogger(__name__)

MAX_BYTES = 4 * 2**20
MAX_UNITS = 1000
MAX_KEY_PARTS = 16
MAX_LATE_SAMPLES = 250_000  # what an estimator keeps for its `late_window`
_PROBLEMS_SHOWN = 10
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_DOT = r"[ \t]*+\.[ \t]*+"
# Comments and strings match too, so that nothing in them passes for a key.
_TOKEN = re.compile(
    r'''#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'''
    r"'''(?:[^']|'(?!''))*+'{0,5}|"
    rf"{_KEY_PART}(?:{_DOT}{_KEY_PART}){{0,{MAX_KEY_PARTS - 1}}}+(?P<too_deep>{_DOT}{_KEY_PART})?"
)
_UNIT_NAME = re.compile(r"\w[\w\-. ]{0,63}")
_PLAIN_WORDS = {
    "missing": "is missing",
    "model_type": "must be a table, like { key = value }",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "string_type": "must be text, in quotes",
    "float_type": "must be a number, without quotes",
}


class Config(Table):
    plant: PlantConfig | None = None
    """The plant's OPC UA server. `serve` needs it."""
    http: HttpConfig = HttpConfig()
    """The HTTP server."""
    opcua_server: OpcuaServerConfig | None = None
    """The OPC UA server that stirsense hosts. Without this table it hosts none."""
    store: StoreConfig | None = None
    """Where checkpoints, lab results and history are kept. Without this table they last until the exit."""
    standby: StandbyConfig | None = None
    """Makes this service one of [a pair](closing-a-loop.md), of which one writes. Both have this table."""
    lims: dict[str, LimsConfig] = Field({}, max_length=100)
    """A source of [lab results](lims.md): a folder or a database. There may be up to 100."""
    units: dict[str, UnitConfig] = Field(min_length=1, max_length=MAX_UNITS)
    """The reactors, by name."""

    _source: str = PrivateAttr("configuration")

    @property
    def source(self) -> str:
        """The file's name, for messages."""
        return self._source

    def unit_name(self, wanted: str | None) -> str:
        """`wanted` if there is such a unit; the first unit for None."""
        if wanted is None:
            return next(iter(self.units))
        if wanted not in self.units:
            raise ConfigError(f"{self.source}: there is no unit {wanted!r}{suggestion(wanted, self.units)}")
        return wanted

    @model_validator(mode="after")
    def _check_references_to_units(self) -> Self:
        if self.standby:
            self.standby.check_units(self.units)
        for name, source in self.lims.items():
            if not _UNIT_NAME.fullmatch(name):
                raise KeyProblem(f"lims.{name:.80}", "its name has up to 64 letters, digits, spaces or _-.")
            if source.unit is not None and source.unit not in self.units:
                hint = suggestion(source.unit, self.units)
                raise KeyProblem(f"lims.{name}.unit", f"there is no unit {source.unit!r:.80}{hint}")
        return self

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        writers: dict[str | None, list[tuple[str, Tag]]] = {}

        def writers_of(tag: Tag) -> list[str]:
            return [key for key, written in writers.get(tag.node, ()) if written.overlaps(tag)]

        for name, unit in self.units.items():
            if not _UNIT_NAME.fullmatch(name):
                raise KeyProblem(
                    f"units.{name:.80}", "a unit's name has up to 64 letters, digits, spaces or _-."
                )
            for target, write in unit.write.items():
                key = f"units.{name}.write.{target}"
                for writer in writers_of(write):
                    raise KeyProblem(f"{key}.node", f"{writer} writes to the same tag")
                writers.setdefault(write.node, []).append((key, write))
        for name, unit in self.units.items():
            read: dict[str, Tag] = {
                f"{'sensors' if key in unit.sensors else 'inputs'}.{key}": each
                for key, each in unit.sources.items()
            }
            read |= {f"sensors.{key}": each for key, each in unit.in_service_tags.items()}
            read |= {"run.id": unit.run.id} if unit.run and unit.run.id else {}
            for key, tag in read.items():
                for writer in writers_of(tag):
                    # One unit's estimate may feed the input of another, downstream.
                    if not key.startswith("inputs.") or writer.startswith(f"units.{name}.write."):
                        raise KeyProblem(f"units.{name}.{key}.node", f"{writer} would overwrite this tag")
        return self


def read_config_text(path: str | PathLike[str]) -> str:
    """The file's text with plain line ends, however it was saved."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise ConfigError(f"{path}: a configuration may have up to {MAX_BYTES // 2**20} MiB")
        text = decode_toml(data)
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{path}: its encoding is unknown; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def load_config(path: str | PathLike[str]) -> Config:
    return load_with_text(path)[0]


def load_with_text(path: str | PathLike[str]) -> tuple[Config, str]:
    """It reads the file once, since that may be a pipe."""
    text = read_config_text(path)
    config = parse_config(text, str(path), _folder_of(Path(path)))
    _warn_of_cut_windows(config)
    return config, text


def _folder_of(path: Path) -> Path:
    """It follows a link to the file, but no link to a folder: a deployment may point that elsewhere."""
    path = path.absolute()
    # Each file of a Kubernetes ConfigMap is a link into `..data`, which an update replaces.
    while path.is_symlink() and (target := path.readlink()).parts[0] != "..data":
        path = path.parent / target
    return path.parent


def _warn_of_cut_windows(config: Config) -> None:
    """No refusal, since earlier releases ran such a file."""
    cut = [
        name
        for name, each in config.units.items()
        if each.late_window > MAX_LATE_SAMPLES * each.sample_period
    ]
    if cut:
        log.warning(
            "%s: units.%s.late_window is cut to %s, since a unit keeps at most %s samples%s",
            config.source,
            cut[0],
            duration(MAX_LATE_SAMPLES * config.units[cut[0]].sample_period),
            f"{MAX_LATE_SAMPLES:,}",
            f"; so is that of {len(cut) - 1} more" if cut[1:] else "",
        )


def parse_config(text: str, source: str = "configuration", folder: Path = Path()) -> Config:
    # tomllib needs memory as the square of a key's length.
    if deep := next((each for each in _TOKEN.finditer(text) if each["too_deep"]), None):
        line = text.count("\n", 0, deep.start()) + 1
        raise ConfigError(f"{source}: line {line}: a key may have up to {MAX_KEY_PARTS} parts between dots")
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise ConfigError(f"{source}: its tables or lists are nested too deeply") from None
    except ValueError as error:
        raise ConfigError(f"{source}: not valid TOML: {error}") from None
    try:
        config = Config.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise ConfigError(describe_problems(error, f"{source}: ")) from None
    config._source = source
    return config


def describe_problems(error: ValidationError, prefix: str = "") -> str:
    problems = [each for each in error.errors() if not _is_short_of_valid_entries(each)]
    return "\n".join(prefix + _describe(each) for each in problems[:_PROBLEMS_SHOWN])


def _is_short_of_valid_entries(problem: Any) -> bool:
    """pydantic calls a list too short once it has refused its entries, which are reported themselves."""
    return bool(problem["type"] == "too_short" and _length(problem["input"]) >= problem["ctx"]["min_length"])


def _length(given: object) -> int:
    return len(given) if isinstance(given, Sized) else 0


def _describe_length(limits: dict[str, Any], given: object) -> str:
    things = "characters" if isinstance(given, str) else "entries"
    if "max_length" in limits:
        return f"may have up to {limits['max_length']} {things}, not {_length(given)}"
    if limits["min_length"] == 1:
        return "must not be empty"
    return f"needs at least {limits['min_length']} {things}, not {_length(given)}"


def _describe(problem: Any) -> str:
    path = [str(part) for part in problem["loc"]]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblem):
        path.append(cause.key)
    message = str(cause) if cause else _PLAIN_WORDS.get(problem["type"])
    if message is None and problem["type"].endswith(("too_long", "too_short")):
        message = _describe_length(problem["ctx"], problem["input"])
    if message is None:
        message = problem["msg"].replace("Input should", "must")
        if not isinstance(problem["input"], dict | list):
            message += f", not {problem['input']!r:.60}"
    return f"{'.'.join(path)}: {message}"
