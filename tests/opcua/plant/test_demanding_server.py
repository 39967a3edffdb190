"""The client against a server with a chain of authorities, no plain channel, or odd ways of paging."""

import asyncio
import itertools

import pytest
from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256, SecurityPolicyNone
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import uatcp_to_binary

from stirsense.config.plant import PlantConfig
from stirsense.errors import StirsenseError
from stirsense.opcua.plant import browse
from stirsense.opcua.plant.credentials import check_credentials
from stirsense.opcua.plant.session import open_session, visit
from tests.support.authorities import Party, fill
from tests.support.plant import free_port

pytestmark = [pytest.mark.anyio, pytest.mark.xdist_group("demanding")]

ROOT = Party("root", authority=True)
SITE = Party("site", ROOT, authority=True)
PASSWORD = "made-up"
PLAIN, ENCRYPTED = SecurityPolicyNone.URI, SecurityPolicyBasic256Sha256.URI


@pytest.fixture(scope="module")
async def server():
    server, plc = Server(), Party("plc", SITE, bits=2048)
    server.party, inner = plc, server.iserver
    server.set_endpoint(f"opc.tcp://127.0.0.1:{free_port()}")
    server.disable_clock()
    kinds = ua.SecurityPolicyType
    server.set_security_policy(
        [kinds.NoSecurity, kinds.Basic256Sha256_Sign, kinds.Basic256Sha256_SignAndEncrypt]
    )
    inner.certificate, inner.private_key = plc.certificate, plc.key
    inner.user_manager.get_user = lambda _, password, **__: (
        User(UserRole.User) if password in (None, PASSWORD) else None
    )
    await server.init()
    await server.set_application_uri(plc.uri)
    async with server:
        for endpoint in inner.endpoints:
            endpoint.ServerCertificate += SITE.der + ROOT.der
        yield server


@pytest.fixture(scope="module")
def files(server, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demanding")
    pin = server.party.save(folder / "plc")["certificate"]
    return Party("client", bits=2048).save(folder / "client") | {"server_certificate": pin}


@pytest.fixture
def plant(server, files):
    return lambda **keys: PlantConfig(
        **{"endpoint": server.endpoint.geturl(), "timeout": "30s"} | files | keys
    )


async def warnings_of(plant):
    async with visit(plant) as session:
        return session.warnings


async def test_the_root_is_enough_and_a_flaw_is_logged_or_refused(plant, tmp_path, caplog):
    keys = {"server_certificate": None, "trusted_certificates": fill(tmp_path, ROOT, ROOT.revoking())}
    async with open_session(plant(**keys)) as session:
        (warning,) = session.warnings
    assert "has no revocation list" in warning and warning in caplog.text
    with pytest.raises(StirsenseError, match=r"strict_security.*no revocation list; put its list"):
        await warnings_of(plant(**keys, strict_security=True))
    (tmp_path / "site.crl").write_bytes(SITE.revoking())
    assert await warnings_of(plant(**keys, strict_security=True)) == []
    (tmp_path / "site.crl").write_bytes(b"half a file")
    with pytest.raises(StirsenseError, match=r"plant\.trusted_certificates: .*site\.crl: is not a"):
        check_credentials(plant(**keys))


@pytest.mark.parametrize("is_polite", [True, False])
async def test_a_pinned_server_needs_no_plain_channel(plant, tmp_path, monkeypatch, is_polite):
    usual = UaProcessor.open_secure_channel
    refusal = ua.ErrorMessage(ua.StatusCode(ua.StatusCodes.BadSecurityPolicyRejected), "")

    def open_if_secure(self, header, *rest):
        if header.SecurityPolicyURI != PLAIN:
            return usual(self, header, *rest)
        if is_polite:
            self._transport.write(uatcp_to_binary(ua.MessageType.Error, refusal))
        self._transport.close()

    monkeypatch.setattr(UaProcessor, "open_secure_channel", open_if_secure)
    assert await warnings_of(plant(strict_security=True)) == []
    with pytest.raises(StirsenseError, match="name it as `server_certificate`"):
        await warnings_of(plant(server_certificate=None, trusted_certificates=fill(tmp_path, ROOT)))


async def test_a_server_that_opens_no_channel_is_explained(plant, monkeypatch):
    async def hang_up(self, header, body, usual=UaProcessor.process):
        return header.MessageType == ua.MessageType.Hello and await usual(self, header, body)

    monkeypatch.setattr(UaProcessor, "process", hang_up)
    with pytest.raises(StirsenseError, match=r"neither .*\(it hung up\); check that it trusts"):
        await warnings_of(plant())


@pytest.fixture
def logins(server, monkeypatch):
    """Sets the policies on offer for a password, and gives the passwords as they arrive."""
    inner, arrived = server.iserver, []
    decrypt = inner.decrypt_user_token
    monkeypatch.setenv("PASSWORD", PASSWORD)
    monkeypatch.setattr(
        inner, "decrypt_user_token", lambda *each: arrived.append(each[1].Password) or decrypt(*each)
    )

    def offer(*uris):
        policies = [
            ua.UserTokenPolicy(f"{uri}", ua.UserTokenType.UserName, SecurityPolicyUri=uri) for uri in uris
        ]
        for endpoint in inner.endpoints:
            monkeypatch.setattr(endpoint, "UserIdentityTokens", policies)
        return arrived

    return offer


LOGIN = {"user": "soft", "password_env": "PASSWORD"}


@pytest.mark.parametrize("offered", [[PLAIN, ENCRYPTED], [PLAIN, None]])
async def test_a_password_is_encrypted_where_the_server_allows_it(plant, logins, offered):
    arrived = logins(*offered)
    assert await warnings_of(plant(**LOGIN, security="sign", strict_security=True)) == []
    assert len(arrived) == 1 and PASSWORD.encode() not in arrived[0]


async def test_a_password_that_could_be_overheard_is_a_warning_or_is_never_sent(plant, logins, files):
    arrived = logins(PLAIN)
    with pytest.raises(StirsenseError, match=r"strict_security.*password.*sign_and_encrypt"):
        await warnings_of(plant(**LOGIN, security="sign", strict_security=True))
    assert arrived == []
    for keys in ({"security": "sign"}, {"security": "none"} | dict.fromkeys(files)):
        (warning,) = await warnings_of(plant(**LOGIN, **keys))
        assert "overheard" in warning and PASSWORD not in warning
    assert await warnings_of(plant(**LOGIN, strict_security=True)) == []


def test_strictness_needs_a_certificate():
    with pytest.raises(ValueError, match="needs `certificate`"):
        PlantConfig(endpoint="opc.tcp://127.0.0.1:1", strict_security=True)


def page(*numbers, more=True):
    found = [
        ua.ReferenceDescription(
            NodeId=ua.NodeId(each, 1), BrowseName=ua.QualifiedName(f"{each}"), NodeClass=ua.NodeClass.Variable
        )
        for each in numbers
    ]
    return ua.BrowseResult(ContinuationPoint=b"more" if more else None, References=found)


LOST = ua.BrowseResult(ua.StatusCode(ua.StatusCodes.BadContinuationPointInvalid))


@pytest.mark.parametrize(
    "pages, listed, warning",
    [
        (lambda: [page(), page(1), page(), page(), page(2), page(more=False)], 2, None),
        (lambda: itertools.chain([page(1, 2)], itertools.repeat(page())), 2, "never ends"),
        (lambda: itertools.cycle([page(1), page(2)]), 2, "never ends"),
        (lambda: map(page, itertools.count(1)), 50, "never ends"),
        (lambda: [page(1), LOST], 1, "BadContinuationPointInvalid"),
    ],
)
async def test_browse_follows_the_pages_and_ends(server, monkeypatch, pages, listed, warning):
    monkeypatch.setattr(browse, "MAX_PAGES", 50)
    coming, released, root = iter(pages()), [], ua.NodeId(85)

    async def first(wishes):
        return [next(coming) if each.NodeId == root else page(more=False) for each in wishes.NodesToBrowse]

    async def further(wishes):
        await asyncio.sleep(0)
        released.append(wishes.ReleaseContinuationPoints)
        return [next(coming)]

    async with visit(PlantConfig(endpoint=server.endpoint.geturl(), timeout="30s")) as session:
        session.services.browse, session.services.browse_next = (
            first,
            further,
        )  # asyncua's server has no pages
        paths = [each.path async for each in browse.walk(session, root, "")]
    assert paths == [f"/{each + 1}" for each in range(listed)]
    assert [warning in each for each in session.warnings] == ([True] if warning else [])
    assert released.count(True) == (warning == "never ends")
