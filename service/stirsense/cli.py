"""The `stirsense` command."""

import os
import sys

import typer

from stirsense.commands import browse, certificate, check, demo, example, fit, replay, serve, study, validate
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
app.command()(check.check)
app.command()(browse.browse)
app.command()(replay.replay)
app.command()(fit.fit)
app.command()(validate.validate)
app.command()(study.study)
app.command()(example.example)
app.command()(certificate.certificate)


def main() -> None:
    try:
        app(prog_name="stirsense")
    except StirsenseError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
