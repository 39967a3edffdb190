"""The shipped configurations. The first line of each says what it is."""

from importlib.resources import files

from stirsense.errors import StirsenseError, suggestion


def example_names() -> list[str]:
    entries = files(__name__).iterdir()
    return sorted(each.name.removesuffix(".toml") for each in entries if each.name.endswith(".toml"))


def example_text(name: str) -> str:
    if name not in example_names():
        raise StirsenseError(f"there is no example {name!r}{suggestion(name, example_names())}")
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")
