"""The [opcua_server] table."""

from pydantic import Field

from stirsense.config.base import Count, Table


class OpcuaServerConfig(Table):
    host: str = "127.0.0.1"
    """The address to listen on."""
    port: Count = Field(4841, ge=1, le=65535)
    """The port to listen on."""
