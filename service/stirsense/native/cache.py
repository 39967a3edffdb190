"""Where compiled code is kept. A cache that is damaged or cannot be written only costs time."""

import hashlib
import logging
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

log = logging.getLogger("stirsense")
_DIGEST_BYTES = 32


def read(key: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            data = (folder / key).read_bytes()
            if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                return data[_DIGEST_BYTES:]
    return None


def write(key: str, data: bytes) -> None:
    for folder in _folders():
        path = folder / key
        draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
        try:
            path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(data).digest() + data)
            draft.replace(path)
            return
        except OSError as error:
            _warn(folder, error.strerror)
            with suppress(OSError):
                draft.unlink()


def _folders() -> list[Path]:
    """The chosen folder, then a fallback."""
    if chosen := os.environ.get("STIRSENSE_CACHE_DIR"):
        return [Path(chosen), *_fallback_if_needed(Path(chosen))]
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if parent := os.environ.get(variable):
            folder = Path(parent, "stirsense")
            break
    else:
        try:
            folder = Path.home() / ".cache" / "stirsense"
        except RuntimeError:
            return _private_temporary_folder()
    return [folder, *_fallback_if_needed(folder)]


def _fallback_if_needed(folder: Path) -> list[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _private_temporary_folder()
    return []


def _private_temporary_folder() -> list[Path]:
    """The cache holds code that will run, so a folder that another user could fill is not used."""
    user = os.getuid() if hasattr(os, "getuid") else None
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"stirsense-cache-{user}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if user is None or (status.st_uid == user and not status.st_mode & 0o077):
            return [folder]
    return []


@cache
def _warn(folder: Path, why: str | None) -> None:
    log.warning(
        "cannot keep compiled code in %s (%s); set STIRSENSE_CACHE_DIR to a writable folder", folder, why
    )
