import socket
from pathlib import Path
from typing import Annotated

import typer


def certificate(
    name: Annotated[str, typer.Argument(help="Writes NAME.der and NAME.key.pem.")] = "stirsense",
    host: Annotated[
        list[str] | None,
        typer.Option(help="A name or address of this machine; repeat it for more. Default: its own name."),
    ] = None,
    uri: Annotated[str | None, typer.Option(help="The application URI. Default: urn:HOST:stirsense.")] = None,
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
) -> None:
    """Make a certificate and its key, for the link to the plant, the hosted server or HTTPS."""
    import tomlkit

    from stirsense.opcua.certificates import describe, make_identity

    hosts = [*(host or [socket.gethostname()]), "localhost", "127.0.0.1"]
    identity = make_identity(uri or f"urn:{hosts[0]}:stirsense", hosts, days)
    public, private = Path(f"{name}.der"), Path(f"{name}.key.pem")
    identity.save(public, private)
    print(f"Made {describe(identity.certificate)},")
    print(f"for {identity.uri}, valid until {identity.certificate.not_valid_after_utc.date()}.")
    print(f"Have the other side trust {public}, and keep {private} secret.")
    print("In [plant], [opcua_server] or [http]:\n")
    print(
        tomlkit.dumps({"certificate": str(public.resolve()), "private_key": str(private.resolve())}), end=""
    )
