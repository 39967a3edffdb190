from typing import Annotated

import typer

from stirsense.examples import example_names, example_text


def example(
    name: Annotated[str | None, typer.Argument(help="Leave it out to list the examples.")] = None,
) -> None:
    """Print a commented configuration, or list them."""
    if name is not None:
        print(example_text(name), end="")
        return
    for each in example_names():
        print(f"{each:<14}{example_text(each).splitlines()[0].removeprefix('# ')}")
