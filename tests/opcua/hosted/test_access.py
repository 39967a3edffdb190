"""The hosted server with certificates: who gets in, for how long, and what a renewal changes."""

import asyncio
import time

import pytest
from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties
from asyncua.ua import uaerrors

from stirsense.config.opcua_server import OpcuaServerConfig
from stirsense.errors import StirsenseError
from stirsense.opcua.certificates import expiry
from stirsense.opcua.hosted.server import serve_opcua
from tests.support.authorities import Party, fill
from tests.support.hosted import LAYOUTS, estimate_of
from tests.support.plant import free_port

pytestmark = [pytest.mark.anyio, pytest.mark.xdist_group("access")]

ROOT = Party("root", authority=True)
SITE = Party("site", ROOT, authority=True)


@pytest.fixture(scope="module")
def dcs():
    return Party("dcs", SITE, bits=2048)


@pytest.fixture(scope="module")
def other():
    return Party("other", bits=2048)


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    files = Party("hosted", bits=2048).save(folder / "hosted")
    return OpcuaServerConfig(port=free_port(), trusted_certificates=fill(folder / "trusted"), **files)


@pytest.fixture(scope="module")
async def server(config):
    async with serve_opcua(config, [LAYOUTS["r1"]]) as hosted:
        hosted.publish(estimate_of(0.4))
        yield hosted


@pytest.fixture
async def hosted(server, config, dcs):
    fill(config.trusted_certificates, dcs)
    await server.renew(config)
    return server


async def client_of(hosted, party, policy="Basic256Sha256", chain=(), uri=None):
    client = Client(hosted.url, timeout=30, watchdog_intervall=300)
    client.application_uri = uri or party.uri
    await client.set_security(
        getattr(security_policies, f"SecurityPolicy{policy}"),
        party.der,
        CertProperties(party.key_pem, "pem"),
        certificate_chain=[each.der for each in chain],
    )
    return client


async def read(client):
    return await client.get_node("ns=2;s=r1.CA").read_value()


async def visit(*args, **kwargs):
    async with await client_of(*args, **kwargs) as client:
        return await read(client)


async def test_only_trusted_encrypted_clients_read(hosted, config, other, caplog, monkeypatch):
    for _ in range(2):
        with pytest.raises(uaerrors.BadCertificateUntrusted):
            await visit(hosted, other)
    assert caplog.text.count("is not trusted by") == 1
    fill(config.trusted_certificates, other)
    for policy in ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"):
        assert await visit(hosted, other, policy) == 0.4
    # A client that does not mind that its endpoint is not on offer.
    monkeypatch.setattr(Client, "find_endpoint", staticmethod(lambda endpoints, *_: endpoints[0]))
    with pytest.raises(uaerrors.BadSecurityModeRejected):
        await Client(hosted.url, timeout=30).connect()


async def test_a_chain_is_followed_and_a_flaw_is_logged_or_refused(hosted, config, dcs, caplog):
    fill(config.trusted_certificates, ROOT, ROOT.revoking(), SITE.revoking())
    assert await visit(hosted, dcs, chain=[SITE], uri="urn:renamed") == 0.4
    assert "let a client in, but" in caplog.text and "calls itself 'urn:renamed'" in caplog.text
    await hosted.renew(config.model_copy(update={"strict_security": True}))
    assert await visit(hosted, dcs, chain=[SITE]) == 0.4
    with pytest.raises(uaerrors.BadCertificateUntrusted):
        await visit(hosted, dcs, chain=[SITE], uri="urn:renamed")
    assert "refused a client: `strict_security`" in caplog.text


async def test_a_renewal_shows_the_new_certificate_and_ends_only_untrusted_sessions(
    hosted, config, dcs, other, tmp_path
):
    fill(config.trusted_certificates, dcs, other)
    renewed = Party("renewed", bits=2048, days=(-1, 400))
    files = renewed.save(tmp_path / "renewed")
    async with await client_of(hosted, dcs) as kept, await client_of(hosted, other) as dropped:
        for change, complaint in [
            ({"private_key": config.private_key}, "not the key"),
            ({"port": 1}, "restart"),
        ]:
            with pytest.raises(StirsenseError, match=complaint):
                await hosted.renew(OpcuaServerConfig(**config.model_dump() | files | change))
        fill(config.trusted_certificates, dcs)
        assert await read(dropped) == 0.4
        await hosted.renew(OpcuaServerConfig(**config.model_dump() | files))
        await kept.open_secure_channel(renew=True)
        assert await read(kept) == 0.4
        with pytest.raises(ConnectionError):
            await read(dropped)
    assert hosted.certificates == {"opcua_server": expiry(renewed.certificate)}
    async with await client_of(hosted, dcs) as client:
        assert client.security_policy.peer_certificate == renewed.der
        assert (await client.get_endpoints())[0].Server.ApplicationUri == "urn:renewed"


async def test_a_session_and_its_subscriptions_stay_with_their_certificate(hosted, config, dcs, other):
    fill(config.trusted_certificates, dcs, other)
    async with await client_of(hosted, dcs) as owner:
        number = (await owner.create_subscription(1000, None)).subscription_id
        async with await client_of(hosted, other) as second:
            wishes = ua.TransferSubscriptionsParameters([number])
            (moved,) = await second.uaclient.transfer_subscriptions(wishes)
            assert moved.StatusCode.name == "BadUserAccessDenied"
        mistaken = await client_of(hosted, other)
        await mistaken.connect_sessionless()
        mistaken.uaclient.session.restore_authentication_token(owner.uaclient.session.authentication_token)
        with pytest.raises(uaerrors.BadSecurityChecksFailed):
            await mistaken.activate_session()
        with pytest.raises(uaerrors.BadUserAccessDenied):
            await read(mistaken)
        await mistaken.disconnect_sessionless()
        assert await read(owner) == 0.4


async def test_an_expired_token_is_not_used_and_an_unrenewed_channel_ends(hosted, dcs):
    client = await client_of(hosted, dcs)
    client.secure_channel_timeout = 2000
    await client.connect_sessionless()
    opened = time.monotonic()
    client.secure_channel_timeout = 3_600_000
    await client.open_secure_channel(renew=True)
    # It goes on sending with the first token, as if those messages had been long on their way.
    client.uaclient.protocol.revolve_security_token = lambda: None
    channel = client.uaclient.protocol._connection
    first = channel.security_token.TokenId
    await asyncio.sleep(opened + 2 - time.monotonic())
    assert await client.get_endpoints() and channel.security_token.TokenId == first + 1
    del client.uaclient.protocol.revolve_security_token

    client.secure_channel_timeout = 1
    async with client.subscribe_state() as states:
        renewed = time.monotonic()
        await client.open_secure_channel(renew=True)
        assert client.secure_channel_timeout == 1000
        while client.uaclient.protocol and not client.uaclient.protocol.is_closed:
            await states.next_change(30)
    assert time.monotonic() - renewed > 1.2


def test_strictness_needs_certificates():
    with pytest.raises(ValueError, match="needs `certificate`"):
        OpcuaServerConfig(strict_security=True)
