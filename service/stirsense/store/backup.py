"""Copies a store, also while a service holds it or after one was killed."""

import os
import shutil
from contextlib import closing, suppress
from pathlib import Path

from stirsense.errors import StirsenseError
from stirsense.store import file

_LONGEST_WAIT = 30.0  # for a write that is under way


def back_up(store: Path, target: Path) -> int:
    """Returns the number of lab values in the copy. `target` appears only once it is whole and checked."""
    draft = target.parent / f"{target.name}.{os.getpid()}.tmp"
    try:
        if not store.is_file():
            raise StirsenseError(f"there is no store at {store}")
        if target.exists():
            raise StirsenseError(f"{target} exists already; name a new file")
        draft.touch()
        with suppress(OSError):  # some file systems have no modes
            shutil.copymode(store, draft)
            draft.chmod(draft.stat().st_mode | 0o600)
        with closing(file.connect(draft)) as copy:
            # The service cannot write meanwhile, so the flush to the disk comes afterwards.
            copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            with closing(file.open_to_read(store, _LONGEST_WAIT)) as source:
                source.backup(copy)
            file.check(copy)
            count = file.count_lab_values(copy)
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except (*file.SQLITE_ERRORS, OSError, file.Unusable, file.Damaged) as error:
        cause = file.explain(error)
        if file.is_damage(error):
            cause = f"the store is damaged ({cause})"
        raise StirsenseError(f"{store} cannot be copied to {target}: {cause}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return count
