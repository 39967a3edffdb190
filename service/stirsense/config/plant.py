"""The [plant] table: the link to the plant's OPC UA server."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit, urlunsplit

from pydantic import AfterValidator, Field, model_validator

from stirsense.config.base import Duration, FilePath, Flag, KeyProblem, NodeId, Table

Security = Literal["none", "sign", "sign_and_encrypt"]
_SECURITY_KEYS = (
    "certificate",
    "private_key",
    "server_certificate",
    "trusted_certificates",
    "strict_security",
)


def _checked_endpoint(endpoint: str) -> str:
    # No message repeats the text, which may hold a password.
    if "@" in endpoint:
        raise ValueError("cannot hold a user or a password; use `user` and `password_env`")
    try:
        parts = urlsplit(endpoint.strip())
        if parts.scheme != "opc.tcp" or not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        raise ValueError('must look like "opc.tcp://host:4840"') from None
    return urlunsplit(parts if parts.port else parts._replace(netloc=f"{parts.netloc.rstrip(':')}:4840"))


Endpoint = Annotated[str, Field(max_length=2048), AfterValidator(_checked_endpoint)]


class PlantConfig(Table):
    endpoint: Endpoint
    """The plant's OPC UA server, as `opc.tcp://host:port`."""
    redundant_endpoints: list[Endpoint] = Field([], max_length=8)
    """Other servers with the same tags and login. The one with the highest ServiceLevel is used."""
    backfill: Duration | None = Field(None, le=7 * 86400)
    """The longest outage to fill from the server's history. Default: none is filled."""
    polling: Flag = False
    """Read all tags once a sample, for a server whose subscriptions are missing or unreliable."""
    clock: Literal["plant", "local"] = "plant"
    """`plant` times samples by the tags' timestamps. `local` ignores them and uses this machine's clock."""
    timeout: Duration = Field(5.0, ge=0.5, le=300)
    """How long a request may go unanswered before the connection is made anew."""
    bad_after: Duration = 30.0
    """How long a held estimate stays `uncertain` before it turns `bad`."""
    heartbeat: NodeId | None = None
    """A tag that changes for as long as the controller runs. While it stands still, no sample is taken."""
    heartbeat_timeout: Duration = Field(2.5, ge=1)
    """How long `heartbeat` may stand still."""
    security: Security | None = None
    """`none`, `sign` or `sign_and_encrypt`. Default: `sign_and_encrypt` with a `certificate`, else `none`."""
    certificate: FilePath | None = None
    """This client's certificate, PEM or DER. `stirsense certificate` makes one."""
    private_key: FilePath | None = None
    """The key of `certificate`."""
    server_certificate: FilePath | None = None
    """The one certificate that the server may show."""
    trusted_certificates: FilePath | None = None
    """Or else a folder of the server certificates and authorities to trust, with their revocation lists."""
    strict_security: Flag = False
    """Refuses what is otherwise a warning: a flawed certificate, or a password that could be overheard."""
    user: str | None = Field(None, min_length=1, max_length=256)
    """The user to log in as. Default: anonymous."""
    password_env: str | None = Field(None, min_length=1, max_length=256)
    """The name of the environment variable that holds the password."""
    password_file: FilePath | None = None
    """Or else a file that holds it."""
    truth: NodeId | None = None
    """A simulator's true states, only to draw on the page: a node id with `{unit}` and `{state}` in it."""

    @property
    def security_mode(self) -> Security:
        return self.security or ("sign_and_encrypt" if self.certificate else "none")

    @property
    def endpoints(self) -> list[str]:
        return [self.endpoint, *self.redundant_endpoints]

    @model_validator(mode="after")
    def _check_endpoints(self) -> Self:
        if len(set(self.endpoints)) < len(self.endpoints):
            raise KeyProblem("redundant_endpoints", "names a server twice, or the one in `endpoint`")
        return self

    @model_validator(mode="after")
    def _check_certificates(self) -> Self:
        if self.security_mode == "none":
            for key in _SECURITY_KEYS:
                if getattr(self, key):
                    cure = 'cannot go with security = "none"' if self.security else "needs `certificate`"
                    raise KeyProblem(key, cure)
            return self
        for key in ("certificate", "private_key"):
            if not getattr(self, key):
                raise KeyProblem(key, "is missing; `stirsense certificate` makes a certificate and its key")
        if bool(self.server_certificate) == bool(self.trusted_certificates):
            raise KeyProblem(
                "server_certificate",
                "give either this or `trusted_certificates`, to say which server to trust",
            )
        return self

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        sources = [key for key in ("password_env", "password_file") if getattr(self, key)]
        if self.user is None and sources:
            raise KeyProblem(sources[0], "needs `user`")
        if self.user is not None and len(sources) != 1:
            raise KeyProblem("user", "needs either `password_env` or `password_file`")
        if self.user is not None and self.security is None and self.certificate is None:
            raise KeyProblem(
                "user", 'without a `certificate` the password can be overheard; security = "none" allows that'
            )
        return self
