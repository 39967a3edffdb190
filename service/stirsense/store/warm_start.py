"""Leaves a replay's estimator in the store, for the service to go on from."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from stirsense.errors import StirsenseError
from stirsense.store.checkpoints import CheckpointKeeper, read_newest
from stirsense.store.database import Database
from stirsense.store.file import StoreInUse

if TYPE_CHECKING:
    from stirsense.estimation.estimator import Estimator


@contextmanager
def holding_store(path: Path, estimator: "Estimator", overwrite: bool) -> Iterator[Callable[[], None]]:
    """No service can start on it meanwhile. Yields a function that saves the estimator as it then is."""
    name = estimator.layout.unit
    try:
        database = Database(path)
    except StoreInUse:
        raise StirsenseError(f"{path}: this store is in use by another stirsense; stop that first") from None

    def save() -> None:
        if stored:  # a sensor that was taken out by hand must not come back unasked
            former = type(estimator)(name, estimator.config)
            with suppress(StirsenseError):
                stored.restore(former)
            for sensor in former._out_of_service:
                estimator._set_in_service(sensor, False)
        with _naming_the_store(database), database.transaction() as db:
            CheckpointKeeper(estimator).write(db, everything=True)

    with closing(database):
        with _naming_the_store(database):
            stored = database.read(lambda db: read_newest(db, name))
        if stored and not overwrite:
            raise StirsenseError(
                f"{path}: it already holds what {name} has learnt; add --overwrite to replace that, "
                "after `stirsense backup` if you may want it back"
            )
        yield save


@contextmanager
def _naming_the_store(database: Database) -> Iterator[None]:
    try:
        database.require_durability()
        yield
        database.require_durability()
    except OSError as error:
        raise StirsenseError(str(error)) from None
