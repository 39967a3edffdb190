"""The `stirsense` command."""

import io
import os
import sys

import typer

from stirsense.commands import (
    backup,
    browse,
    certificate,
    check,
    demo,
    example,
    fit,
    init,
    replay,
    serve,
    study,
    validate,
)
from stirsense.errors import StirsenseError

app = typer.Typer(
    help="A real-time soft sensor for chemical reactors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _before_any_command() -> None:
    # The matrices are small: BLAS threads would only take cores from other units.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


app.command()(demo.demo)
app.command()(serve.serve)
app.command()(backup.backup)
app.command()(init.init)
app.command()(check.check)
app.command()(browse.browse)
app.command()(replay.replay)
app.command()(fit.fit)
app.command()(validate.validate)
app.command()(study.study)
app.command()(example.example)
app.command()(certificate.certificate)


def _print_any_letter() -> None:
    """Windows gives redirected output a code page such as cp1252, which lacks most of the Greek alphabet."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            is_chosen = stream.isatty() or os.environ.get("PYTHONIOENCODING")
            stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors="backslashreplace")


def main() -> None:
    _print_any_letter()
    try:
        app(prog_name="stirsense")
    except StirsenseError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
