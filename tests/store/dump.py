"""For each make.py. Old releases run it, so it imports nothing of stirsense."""

import json
import sqlite3
from contextlib import closing


def write_fixture(folder, path, published):
    """The store at `path` as text, into a `folder` that is named after the commit."""
    note = f"-- A store as commit {folder.name} wrote it; see make.py. "
    note += "Every release must open it: never edit it."
    with closing(sqlite3.connect(path)) as db:
        pragmas = [
            f"PRAGMA {name} = {db.execute(f'PRAGMA {name}').fetchone()[0]};"
            for name in ("application_id", "user_version")
        ]
        (folder / "store.sql").write_text("\n".join([note, *pragmas, *db.iterdump(), ""]))
    (folder / "published.json").write_text(json.dumps(published) + "\n")
