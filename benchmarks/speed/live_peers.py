"""What the live service is compared with, each in a process of its own: `live_peers.py NAME PORT`."""

import asyncio
import logging
import sys

NAMESPACE = "urn:plant-sim"
READ = ["F0", "T0", "Tj0", "T1", "Tj1", "T2", "Tj2", "T3", "Tj3", "CA3", "CB3", "CC3"]
WRITTEN = [
    *(f"C{species}{tank}_estimate" for tank in "123" for species in "ABC"),
    "estimate_quality",
    "estimate_heartbeat",
]
PUBLISHING_MS = 2.0  # what stirsense asks for at 100 Hz


async def echo(port: int) -> None:
    """Subscribes to the tags that the service reads, and copies each new T1 to those that it writes."""
    from asyncua import Client, ua

    values: asyncio.Queue[float] = asyncio.Queue()

    class Handler:
        def datachange_notification(self, node, value, _):
            if node.nodeid.Identifier == "train1.T1":
                values.put_nowait(value)

    async with Client(f"opc.tcp://127.0.0.1:{port}", watchdog_intervall=60) as client:
        index = await client.get_namespace_index(NAMESPACE)
        subscription = await client.create_subscription(PUBLISHING_MS, Handler())
        sources = [client.get_node(ua.NodeId(f"train1.{name}", index)) for name in READ]
        await subscription.subscribe_data_change(sources, queuesize=400)
        targets = [ua.NodeId(f"train1.{name}", index) for name in WRITTEN]
        while True:
            newest = await values.get()
            while not values.empty():  # as the service does when it falls behind
                newest = values.get_nowait()
            value = ua.DataValue(ua.Variant(newest, ua.VariantType.Double), StatusCode=None)
            await client.uaclient.write_attributes(targets, [value] * len(targets))


async def server(port: int) -> None:
    from asyncua import Server, ua

    bare = Server()
    await bare.init()
    bare.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    bare.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    async with bare:
        await asyncio.Event().wait()


async def route(port: int) -> None:
    import uvicorn
    from fastapi import FastAPI, Response

    app = FastAPI()

    @app.get("/estimate")
    async def empty() -> Response:
        return Response()

    await uvicorn.Server(uvicorn.Config(app, port=port, log_level="error", access_log=False)).serve()


if __name__ == "__main__":
    import uvloop

    logging.getLogger("asyncua").setLevel(logging.ERROR)
    uvloop.run({"echo": echo, "server": server, "route": route}[sys.argv[1]](int(sys.argv[2])))
