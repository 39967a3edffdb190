"""What every table of the configuration is built from."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from stirsense.errors import suggestion

SECONDS_PER = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(r"\s*(\d{1,12}(?:\.\d{0,12})?|\.\d{1,12})\s*(ms|s|min|h|d)\s*")
_NODE_ID = re.compile(r"(nsu=[^;]+;|ns=\d{1,5};)?(i=\d{1,10}|s=.+|g=[0-9a-fA-F-]{36}|b=\S+)")


class KeyProblem(ValueError):
    """Raised by a table's validator to blame `key`, a dotted path from that table."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Table(BaseModel):
    """A TOML table. The docstring under each field is its help."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise KeyProblem(key, f"unknown key{suggestion(key, cls.model_fields)}")
        return data


def parse_duration(text: object) -> float:
    """Seconds in a string such as "600ms" or "5min"."""
    if not isinstance(text, str) or not (match := _DURATION.fullmatch(text)):
        raise ValueError(f'{text!r:.60} is not a duration; write one like "600ms", "0.6s", "5min" or "2h"')
    return float(match[1]) / 1000 if match[2] == "ms" else float(match[1]) * SECONDS_PER[match[2]]


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _check_node_id(text: str) -> str:
    if not _NODE_ID.fullmatch(text):
        raise ValueError(
            f'{text!r:.80} is not a node id; write one like "nsu=urn:plant;s=TI101" or "ns=2;i=7"'
        )
    return text


def _number_or_expression(value: object) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(f"must be a finite number, or an expression in quotes, not {value!r:.60}")
    return float(value)


def _from_config_folder(path: Path, info: ValidationInfo) -> Path:
    try:
        return Path((info.context or {}).get("folder", ".")) / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{str(path)!r:.80} starts with ~, but names no user's home folder") from None


Number = Annotated[float, Field(strict=True)]
Spread = Annotated[float, Field(strict=True, ge=0, le=1e100)]
NumberOrExpression = Annotated[
    float | str, PlainValidator(_number_or_expression), PlainSerializer(lambda v: v)
]
Count = Annotated[int, Field(strict=True)]
Flag = Annotated[bool, Field(strict=True)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
NodeId = Annotated[str, Field(max_length=4096), AfterValidator(_check_node_id)]
FilePath = Annotated[Path, AfterValidator(_from_config_folder)]
