"""Where compiled code is kept. A cache that is damaged or cannot be written only costs time.

It holds code that will run, so nothing is loaded that another user could have written.
"""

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
        with suppress(OSError), (folder / key).open("rb") as file:
            # The open file is judged too: its folder may have been swapped, or been open to all before.
            if _others_can_write(os.fstat(file.fileno())):
                continue
            data = file.read()
            if hashlib.sha256(data[_DIGEST_BYTES:]).digest() == data[:_DIGEST_BYTES]:
                return data[_DIGEST_BYTES:]
    return None


def write(key: str, data: bytes) -> None:
    for folder in _folders():
        path = folder / key
        draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
        try:
            path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
            draft.unlink(missing_ok=True)
            with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
                file.write(hashlib.sha256(data).digest() + data)
            draft.replace(path)
            return
        except OSError as error:
            _warn(folder, error.strerror)
            with suppress(OSError):
                draft.unlink()


def _folders() -> list[Path]:
    """The chosen folder, then a fallback."""
    if chosen := os.environ.get("STIRSENSE_CACHE_DIR"):
        return _with_fallback(Path(chosen))
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if parent := os.environ.get(variable):
            folder = Path(parent, "stirsense")
            break
    else:
        try:
            folder = Path.home() / ".cache" / "stirsense"
        except RuntimeError:
            return _private_temporary_folder()
    return _with_fallback(folder)


def _with_fallback(folder: Path) -> list[Path]:
    try:
        folder.mkdir(mode=0o755, parents=True, exist_ok=True)
        if _others_can_write(folder.stat()):
            private = _private_temporary_folder()
            _warn_of_shared(folder, *private)
            return private
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return [folder, *_private_temporary_folder()]
    return [folder]


def _others_can_write(status: os.stat_result) -> bool:
    """Root does not count: an image's cache is root's. Windows has no such modes to judge by."""
    if not hasattr(os, "getuid"):
        return False
    return status.st_uid not in (0, os.getuid()) or bool(status.st_mode & 0o022)


def _private_temporary_folder() -> list[Path]:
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


@cache
def _warn_of_shared(folder: Path, private: Path | None = None) -> None:
    log.warning(
        "another user can write to %s, so compiled code is %s; set STIRSENSE_CACHE_DIR to a folder "
        "that only you can write to",
        folder,
        f"kept in {private} instead" if private else "not kept",
    )
