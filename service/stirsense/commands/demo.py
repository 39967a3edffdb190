from typing import Annotated

import typer


def demo(
    http_port: Annotated[int, typer.Option(min=1, max=65535, help="The trend page and the routes.")] = 8000,
    opcua_port: Annotated[int, typer.Option(min=1, max=65535, help="The server with the estimates.")] = 4841,
    plant_port: Annotated[int, typer.Option(min=1, max=65535, help="The simulated plant's server.")] = 4840,
) -> None:
    """Start a simulated plant of three trains, a fed-batch reactor and a column, and serve it."""
    from stirsense.runtime.process import run_until_stopped

    async def main() -> None:
        from stirsense.runtime.demo import run_demo

        await run_demo(http_port, opcua_port, plant_port)

    run_until_stopped(main, "info")
