"""The `plant-sim` command."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from plant_sim.faults import KINDS, parse_seconds, usage
from plant_sim.plant import Plant

MAX_UNITS = 1000
PASSWORD_VARIABLE = "PLANT_SIM_PASSWORD"
_UNITS = re.compile(r"(?:([1-9]\d{0,3})x)?(10|[1-9]|batch|recycle|column)")
_FAULTS_HELP = "\n".join(
    [
        "\b",
        "A fault is KIND [TAG] [NUMBER] [at=30s] [for=10s], in plant time. TAG may hold * and ?.",
        *(f"  {usage(name):<27}{kind.help}" for name, kind in KINDS.items()),
        f"  {'clear [KIND [TAG]]':<27}ends faults (for --stdin)",
        "A change in what it grants closes every session, as a restart does.",
    ]
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


@app.command(epilog=_FAULTS_HELP)
def plant_sim(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 4840,
    units: Annotated[
        str,
        typer.Option(help="Each train's tanks, `batch`, `recycle` or `column`; 100x3 is 100 trains of 3."),
    ] = "3,2,1,batch,column",
    period: Annotated[str, typer.Option(help="The plant time between scans.")] = "0.6s",
    speed: Annotated[float, typer.Option(help="How much faster than real time its clock runs.")] = 1.0,
    seed: Annotated[int, typer.Option(help="For the noise and the feed changes.")] = 0,
    steady: Annotated[
        bool, typer.Option("--steady", help="Feeds, charges and catalyst never change.")
    ] = False,
    plc: Annotated[bool, typer.Option("--plc", help="Float tags that refuse timestamps in writes.")] = False,
    more_tags: Annotated[
        bool, typer.Option("--more-tags", help="Also arrays, switches, and a subtype of Float with no value.")
    ] = False,
    history: Annotated[
        str, typer.Option(help="The plant time for which it keeps history; 0 for none.")
    ] = "2h",
    age: Annotated[
        str, typer.Option(help="The plant time that has passed before the start, up to 1d.")
    ] = "0",
    fault: Annotated[list[str] | None, typer.Option(help="A fault, as below. Repeat it for more.")] = None,
    stdin: Annotated[
        bool, typer.Option("--stdin", help="Take faults from standard input, and stop at its end.")
    ] = False,
    certificate: Annotated[
        Path | None, typer.Option(help="Demand signed sessions, with this identity.")
    ] = None,
    private_key: Annotated[Path | None, typer.Option(help="The key of --certificate.")] = None,
    trusted: Annotated[Path | None, typer.Option(help="The only client certificate to let in.")] = None,
    user: Annotated[str | None, typer.Option(help=f"Demand this user, with ${PASSWORD_VARIABLE}.")] = None,
    record: Annotated[
        Path | None, typer.Option(help="Write the first unit to this CSV file instead of serving.")
    ] = None,
    duration: Annotated[str, typer.Option(help="The plant time to --record.")] = "40min",
) -> None:
    """Simulated trains and fed-batch reactors: an OPC UA server, or a recording with the true states."""
    seconds = parse_seconds(period)
    if not 0.001 <= seconds <= 3600:
        raise ValueError("--period must be from 1ms to 1h")
    reactors = _parse_units(units)
    plant = Plant(reactors[:1] if record else reactors, seconds, seed, steady)
    for line in fault or ():
        plant.command(line, now=0.0)
    if record:
        from plant_sim.recording import record_csv

        record_csv(plant, record, parse_seconds(duration))
        return
    if not 0.01 <= speed <= 1000:
        raise ValueError("--speed must be from 0.01 to 1000")
    if parse_seconds(age) > 86400:
        raise ValueError("--age must be at most 1d")
    if bool(certificate) != bool(private_key) or (trusted and not certificate):
        raise ValueError("--certificate and --private-key go together, and --trusted needs both")
    password = os.environ.get(PASSWORD_VARIABLE) if user else None
    if user and not password:
        raise ValueError(f"--user needs a password in the environment variable {PASSWORD_VARIABLE}")

    import asyncio
    import logging

    from plant_sim.running import RunningPlant
    from plant_sim.server import Access

    logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs each fault that it is asked to play
    access = Access(host, port, certificate, private_key, trusted, user, password)
    asyncio.run(
        RunningPlant(plant, access, speed, plc, more_tags, parse_seconds(history)).run(
            stdin, parse_seconds(age)
        )
    )


def _parse_units(text: str) -> list[int | str]:
    reactors: list[int | str] = []
    for part in text.replace(" ", "").split(","):
        if not (match := _UNITS.fullmatch(part)):
            raise ValueError(
                f"--units: {part!r:.40} is not 1 to 10 tanks, `batch`, `recycle` or `column`; "
                "write it like 3,2,batch or 100x3"
            )
        reactors += [int(match[2]) if match[2].isdigit() else match[2]] * int(match[1] or 1)
        if len(reactors) > MAX_UNITS:
            raise ValueError(f"--units: there may be up to {MAX_UNITS}")
    return reactors


def main() -> None:
    try:
        app(prog_name="plant-sim")
    except (ValueError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and named else error
        print(f"error: {cause}", file=sys.stderr)
        sys.exit(2)
