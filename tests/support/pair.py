"""Two services as processes, behind relays that can cut them off, and a record of what the plant is sent."""

import asyncio
import logging
import ssl
import time
from collections import defaultdict
from contextlib import ExitStack, suppress

import httpx
import tomlkit
from asyncua import Client, ua

from tests.support.authorities import Party
from tests.support.plant import free_port
from tests.support.rigs import SIM, running_in_thread
from tests.support.service import FIRST_START, Running, wait_until

TOKEN = "the token of both services"


class Relay:
    """While it is cut, bytes wait, as they do behind a pulled cable. They arrive when it is mended."""

    def __init__(self, to):
        self.port, self._to, self.is_cut = free_port(), to, False

    async def run(self):
        async with await asyncio.start_server(self._connect, "127.0.0.1", self.port) as server:
            await server.serve_forever()

    async def _connect(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            await self._wait()
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._to)
            await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer))
        writer.close()

    async def _pass(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                await self._wait()
                writer.write(data)
        await self._wait()
        writer.close()

    async def _wait(self):
        while self.is_cut:  # noqa: ASYNC110
            await asyncio.sleep(0.01)


class Written:
    """Every change of some of the plant's tags, as (Unix time of its arrival here, value)."""

    def __init__(self, endpoint, names):
        self.of, self._endpoint, self._names = defaultdict(list), endpoint, names

    def since(self, name, moment):
        return [each for each in self.of[name] if each[0] > moment]

    def datachange_notification(self, node, value, _):
        self.of[node.nodeid.Identifier].append((time.time(), value))

    async def run(self):
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        async with Client(self._endpoint, timeout=30, watchdog_intervall=600) as client:
            index = await client.get_namespace_index(SIM)
            subscription = await client.create_subscription(10, self)
            nodes = [client.get_node(ua.NodeId(name, index)) for name in self._names]
            await subscription.subscribe_data_change(nodes, queuesize=100, sampling_interval=0)
            await asyncio.Future()


class Member:
    def __init__(self, path, plant):
        self.path, self.port, self.service = path, free_port(), None
        self.to_plant, self.from_partner = Relay(plant.port), Relay(self.port)

    def start(self):
        self.service = Running(self.port, "serve", self.path, env={"TOKEN": TOKEN})
        self.service.http.close()
        self.http = self.service.http = httpx.Client(
            base_url=f"https://127.0.0.1:{self.port}",
            verify=ssl.create_default_context(cadata=self.path.with_name("https.der").read_bytes()),
            headers={"Authorization": f"Bearer {TOKEN}"},
            timeout=30,
            trust_env=False,
        )

    def kill(self):
        """Returns its log."""
        service, self.service = self.service, None
        with service:
            return service.log

    def health(self):
        return self.http.get("/healthz").json()

    def results(self, unit):
        listed = self.http.get("/lab", params={"unit": unit}).json()
        return {each["time"]: each["values"]["lab"] for each in listed}


class Pair:
    """They speak HTTPS, with a token."""

    def __init__(self, folder, plant, units, takeover_after, backfill=None, **tables):
        self.members = a, b = [Member(folder / f"{name}.toml", plant) for name in "ab"]
        keys = ("CA1_estimate", "estimate_quality", "estimate_heartbeat")
        names = [f"{unit}.{key}" for unit in units for key in keys]
        self.written = Written(plant.endpoint, names + [f"truth.{unit}.CA1" for unit in units])
        https = Party("pair").save(folder / "https")
        for member, other in ((a, b), (b, a)):
            partner = f"https://127.0.0.1:{other.from_partner.port}"
            own = {
                "plant": {"endpoint": f"opc.tcp://127.0.0.1:{member.to_plant.port}"},
                "http": {"port": member.port, "token_env": "TOKEN", **https},
                "store": {"path": f"{member.path.stem}.db"},
                "standby": {"partner": partner, "takeover_after": f"{takeover_after}s"},
            }
            own["plant"] |= {"backfill": backfill} if backfill else {}
            member.path.write_text(tomlkit.dumps(own | tables | {"units": units}))

    def __enter__(self):
        async def serve():
            relays = [relay for each in self.members for relay in (each.to_plant, each.from_partner)]
            await asyncio.gather(self.written.run(), *(each.run() for each in relays))

        with ExitStack() as stack:
            stack.enter_context(running_in_thread(serve()))
            for member in self.members:
                member.start()
                stack.callback(lambda member=member: member.service and member.kill())
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def cut_off(self, member, is_cut):
        """From the plant and from its partner."""
        for relay in (member.to_plant, *(each.from_partner for each in self.members)):
            relay.is_cut = is_cut

    def settled(self, seconds=FIRST_START):
        """The active service and the standby, once each finds the other ready."""

        def found():
            health = [each.health() for each in self.members]
            roles = [each["role"] for each in health]
            if len(set(roles)) == 2 and not any(each["partner_problem"] for each in health):
                return self.members if roles[0] == "active" else self.members[::-1]

        for member in self.members:
            member.service.wait_for("/readyz", seconds)
        return wait_until(
            found, seconds, lambda: [(each.health(), each.service.log) for each in self.members]
        )
