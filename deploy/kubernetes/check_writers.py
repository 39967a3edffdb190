"""Refuses configurations that would have two services write one tag.

    python deploy/kubernetes/check_writers.py deploy/kubernetes/areas/*/stirsense.toml

It compares endpoints and node ids as they are spelt, so spell one server the same way in every file.
"""

import sys

from stirsense.config import load_config
from stirsense.config.unit import Tag
from stirsense.errors import StirsenseError


def clashes(paths: list[str]) -> list[str]:
    writers: dict[tuple[str, str | None], list[tuple[str, Tag]]] = {}
    found = []
    for path in paths:
        config = load_config(path)
        server = config.plant.endpoint.lower().rstrip("/") if config.plant else ""
        for name, unit in config.units.items():
            for target, write in unit.write.items():
                writer = f"{path}: units.{name}.write.{target}"
                others = writers.setdefault((server, write.node), [])
                found += [
                    f"{writer} writes the same tag as {first}" for first, tag in others if tag.overlaps(write)
                ]
                others.append((writer, write))
    return found


if __name__ == "__main__":
    try:
        problems = clashes(sys.argv[1:]) if sys.argv[1:] else [__doc__]
    except StirsenseError as error:
        problems = [str(error)]
    print("\n".join(problems) or "Each tag has one writer.", file=sys.stderr)
    sys.exit(2 if problems else 0)
