"""The configuration. Each key is declared once, with its type, default and help."""

from stirsense.config.loading import Config, load_config, parse_config, read_config_text
from stirsense.config.unit import UnitConfig

__all__ = ["Config", "UnitConfig", "load_config", "parse_config", "read_config_text"]
