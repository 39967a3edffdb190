"""The [store] table."""

from pydantic import Field

from stirsense.config.base import Count, Duration, FilePath, Table


class StoreConfig(Table):
    path: FilePath
    """The SQLite file, on a local disk. A relative path starts at the configuration's folder."""
    max_age: Duration = Field(7 * 86400.0, ge=1)
    """How long history is kept. Lab results and checkpoints outlast it."""
    max_size_mb: Count = Field(1000, ge=1, le=1_000_000)
    """The size at which the oldest history makes way for the newest."""
