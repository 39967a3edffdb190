"""Finds a port that is taken before any slow work is done."""

import socket

from stirsense.errors import StirsenseError


def listen(purpose: str, host: str, port: int) -> socket.socket:
    """A listening socket. Close it at once to learn only whether the port is free."""
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise StirsenseError(f"{purpose}: cannot listen on {host} port {port}: {cause}") from None
