"""The [http] table."""

from pydantic import Field

from stirsense.config.base import Count, Table


class HttpConfig(Table):
    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Count = Field(8000, ge=1, le=65535)
    """The port to listen on."""
