"""The [store] table."""

from stirsense.config.base import FilePath, Table


class StoreConfig(Table):
    path: FilePath
    """The SQLite file. A relative path starts at the configuration's folder."""
