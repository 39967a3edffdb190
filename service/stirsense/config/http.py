"""The [http] table."""

import re
from typing import Self

from pydantic import Field, field_validator, model_validator

from stirsense.config.base import Count, FilePath, Flag, KeyProblem, Table, is_loopback

_HOST_NAME = re.compile(r"\*|(\*\.)?[a-z0-9_]([a-z0-9_.-]{0,251}[a-z0-9_])?")


class HttpConfig(Table):
    host: str = Field("127.0.0.1", min_length=1)
    """The address to listen on. Off loopback, lab results need a token."""
    port: Count = Field(8000, ge=1, le=65535)
    """The port to listen on."""
    allowed_hosts: tuple[str, ...] = ()
    """Names by which browsers reach the service, such as `"softsensor.plant.example"`, `"*.plant.example"`
    or `"*"`. IP addresses, `localhost`, `host` and this machine's own name always work."""
    token_env: str | None = Field(None, min_length=1)
    """The environment variable that holds the token for entering and withdrawing lab results."""
    token_file: FilePath | None = None
    """Or the file that holds that token."""
    allow_writes_without_token: Flag = False
    """Lets anyone who can reach the port enter and withdraw lab results, off loopback too."""
    certificate: FilePath | None = None
    """A certificate in PEM or DER, or a chain in PEM. With it the service speaks HTTPS only."""
    private_key: FilePath | None = None
    """The certificate's PEM key, without a passphrase."""

    @property
    def on_loopback(self) -> bool:
        return is_loopback(self.host)

    @field_validator("allowed_hosts")
    @classmethod
    def _check_names(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if not _HOST_NAME.fullmatch(name.lower()):
                raise ValueError(f"{name!r:.80} is not a host name; leave out the scheme and the port")
        return tuple(name.lower() for name in names)

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if self.token_env and self.token_file:
            raise KeyProblem("token_file", "cannot go with `token_env`; keep one")
        if self.allow_writes_without_token and (self.token_env or self.token_file):
            raise KeyProblem("allow_writes_without_token", "cannot go with a token; keep one")
        if self.certificate and not self.private_key:
            raise KeyProblem("private_key", "is missing; `certificate` needs it")
        if self.private_key and not self.certificate:
            raise KeyProblem("certificate", "is missing; `private_key` needs it")
        return self
