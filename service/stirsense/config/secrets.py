"""Reads a password, a token or a URL from the file that a key names."""

from pathlib import Path

from stirsense.encoding import detect_encoding
from stirsense.errors import ConfigError

_MOST_BYTES = 8192


def read_secret(key: str, path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES)
        return data.decode(detect_encoding(data))
    except OSError as error:
        raise ConfigError(f"{key}: {path}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{key}: {path} is not text") from None
