import pytest

from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.opcua.hosted.server import serve_opcua
from tests.support.hosted import LAYOUTS
from tests.support.plant import free_port


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="module")
async def hosted():
    async with serve_opcua(OpcuaServerConfig(port=free_port()), list(LAYOUTS.values())) as hosted:
        yield hosted
