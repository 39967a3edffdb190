"""The private parts of asyncua's client."""

import asyncio

from asyncua import Client, ua
from asyncua.client.ua_client import UaClient


def transport_of(client: Client) -> asyncio.Transport | None:
    """Its socket, so that it can be aborted: asyncua's own close waits for a dead server to read."""
    return client.uaclient.protocol.transport if client.uaclient.protocol else None


def keep_publishing(services: UaClient) -> None:
    """Starts the loop of Publish requests again, if it has ended."""
    services.session.ensure_publish_loop()


async def republish(services: UaClient, subscription: int, number: int) -> ua.NotificationMessage:
    """The one service of subscriptions that the client does not pass on."""
    return await services.session.republish(subscription, number)
