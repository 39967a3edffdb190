"""The [plant] table: the link to the plant's OPC UA server."""

from stirsense.config.base import Table


class PlantConfig(Table):
    endpoint: str
    """The plant's OPC UA server, as `opc.tcp://host:port`."""
