"""The real stores of earlier releases. Each has a folder here, with what that release published from it."""

import json
import sqlite3
from contextlib import closing
from math import inf
from pathlib import Path

from stirsense import Estimator
from stirsense.config import parse_config
from stirsense.config.store import StoreConfig
from stirsense.web.answers import encode


class Release:
    def __init__(self, commit):
        self.folder = Path(__file__).with_name(commit)
        self.published = json.loads((self.folder / "published.json").read_text())

    def store_in(self, folder):
        config = StoreConfig(path=folder / "old.db")
        with closing(sqlite3.connect(config.path)) as db:
            db.execute("PRAGMA synchronous = OFF")
            db.executescript((self.folder / "store.sql").read_text())
        return config.model_copy(update={"max_age": 1e10})

    def estimator(self, name, old="", new=""):
        """With `old` replaced by `new` in its configuration."""
        text = (self.folder / "units.toml").read_text()
        assert old in text
        return Estimator.from_config(parse_config(text.replace(old, new)), name)


class Upgraded:
    """One unit of such a store, under this release."""

    def __init__(self, release, store, name, *edit):
        self.then = release.published[name]
        self.estimator = release.estimator(name, *edit)
        self.kept = store.attach(self.estimator)

    @property
    def measured(self):
        return self.estimator.config.sensors["lab"].measures

    def history(self):
        return as_json(self.kept.history(-inf, inf, 1000))


def as_json(estimates):
    """As the API gives them."""
    return json.loads(encode([each.as_dict() for each in estimates]))
