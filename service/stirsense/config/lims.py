"""A [lims.NAME] table: a folder or a database from which lab results are fetched."""

from typing import Literal, Self

from pydantic import Field, model_validator

from stirsense.config.base import Count, Duration, FilePath, KeyProblem, Table

_OF_A_FOLDER = ("date_order", "decimal", "sheet", "header_row", "time_column", "time_format")
_OF_A_DATABASE = ("query", "look_back")


class LimsConfig(Table):
    folder: FilePath | None = None
    """A folder of files that `replay` can read. Sensors are found by their `column`."""
    url_env: str | None = Field(None, min_length=1, max_length=256)
    """Or the environment variable that holds a database's SQLAlchemy URL."""
    url_file: FilePath | None = None
    """Or the file that holds that URL."""
    query: str | None = Field(None, min_length=1, max_length=100_000)
    """SQL that gives `time`, `name` and `value`, and may give `unit`. It may use `:since`."""
    look_back: Duration = Field(30 * 86400.0, ge=86400, le=3660 * 86400)
    """How long ago `:since` is. A result or a correction that takes longer to come is not seen."""
    every: Duration = Field(60.0, ge=0.1, le=86400)
    """How often to look."""
    unit: str | None = None
    """The unit that the results are of. Default: whichever has a sensor of that `column`."""
    timezone: str | None = Field(None, max_length=100)
    """The zone of times without an offset, like `"Europe/Berlin"`. Default: UTC."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For files, as the [option of `replay`](file-formats.md#options)."""
    decimal: Literal["point", "comma"] | None = None
    """Likewise."""
    sheet: str | None = None
    """Likewise."""
    header_row: Count | None = Field(None, ge=1, le=100_000)
    """Likewise."""
    time_column: str | None = None
    """Likewise."""
    time_format: str | None = None
    """Likewise."""

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        places = [key for key in ("folder", "url_env", "url_file") if getattr(self, key)]
        if not places:
            raise KeyProblem("folder", "is missing; give `folder`, or else `url_env` or `url_file`")
        if len(places) > 1:
            raise KeyProblem(places[1], f"cannot go with `{places[0]}`; keep one")
        for key in _OF_A_DATABASE if self.folder else _OF_A_FOLDER:
            if key in self.model_fields_set:
                raise KeyProblem(key, f"cannot go with `{places[0]}`")
        if not self.folder and not self.query:
            raise KeyProblem("query", "is missing")
        return self
