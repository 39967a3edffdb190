"""Which certificates are accepted, which with a warning, and which never."""

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from stirsense.opcua.certificates import make_identity
from stirsense.opcua.review import security_warnings
from stirsense.opcua.trust import Claim, Trust, Untrusted
from tests.support.authorities import APPLICATION, Party, fill
from tests.support.rigs import config_of, tank

CLAIM = Claim("server", "urn:plc", "plc.EXAMPLE")
ROOT = Party("root", authority=True)
SITE = Party("site", ROOT, authority=True)
PLC = Party("plc", SITE)
LISTS = ROOT.revoking(), SITE.revoking()
SOUND = (ROOT, SITE, *LISTS)
STRANGER = Party("site", authority=True)
ENDPOINT = Party("endpoint", ROOT, uses=())
NO_SIGNER = Party("no signer", ROOT, authority=True, uses=["crl_sign"])
NO_LISTER = Party("no lister", authority=True, uses=["key_cert_sign"])
SHALLOW = Party("shallow", authority=True, depth=0)
TOO_DEEP = Party("too deep", SHALLOW, authority=True)
FENCED = Party(
    "fenced", ROOT, authority=True, more=[x509.NameConstraints([x509.DNSName("other.example")], None)]
)
LAPSED = Party("lapsed", ROOT, authority=True, days=(-9, -1))
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.2.3.4"), b"\x05\x00")


def chain(*parties):
    return b"".join(each.der for each in parties)


@pytest.mark.parametrize(
    "trusted, sent",
    [
        (SOUND, [PLC]),
        ([ROOT, *LISTS], [PLC, SITE]),
        ([ROOT, b"".join(LISTS)], [PLC, ROOT, SITE]),
        ([SITE, SITE.revoking()], [PLC, SITE, ROOT]),
        ([PLC], [PLC, SITE, ROOT]),
        ([*SOUND, STRANGER, STRANGER.revoking(PLC)], [PLC]),
        ([*SOUND, SITE.revoking(days=-1)], [PLC]),
    ],
)
def test_a_sound_chain_passes_even_when_strict(tmp_path, trusted, sent):
    assert Trust(fill(tmp_path, *trusted), True).check(chain(*sent), CLAIM) == (PLC.certificate, [])


def test_our_own_certificates_pass_when_strict(tmp_path):
    ours = make_identity("urn:plc", ["box"], 9)
    (tmp_path / "ours.der").write_bytes(ours.der)
    (tmp_path / "README.txt").write_text("not a certificate")
    assert Trust(tmp_path, True).check(ours.der + b"\x30\x82\xff", CLAIM).warnings == []


@pytest.mark.parametrize(
    "trusted, peer, claim, flaw",
    [
        (
            SOUND,
            PLC,
            CLAIM._replace(uri="urn:other"),
            "is for 'urn:plc', but the server calls itself 'urn:other'",
        ),
        ([PLC], PLC, CLAIM._replace(uri="urn:other"), "calls itself"),
        (SOUND, PLC, CLAIM._replace(host="127.0.0.2"), "not for the host '127.0.0.2'"),
        (SOUND, Party("plc", SITE, uses=APPLICATION[1:]), CLAIM, "lacks the key usage digitalSignature;"),
        (SOUND, Party("plc", SITE, uses=()), CLAIM, "lacks the key usage"),
        (SOUND, Party("plc", SITE, roles=[ExtendedKeyUsageOID.CLIENT_AUTH]), CLAIM, "key usage serverAuth"),
        (SOUND, Party("plc", SITE, bits=1024), CLAIM, "1024 bits"),
        (SOUND, Party("plc", SITE, more=[UNKNOWN]), CLAIM, "breaks a rule of X.509 .*critical"),
        ([ROOT, SITE, ROOT.revoking()], PLC, CLAIM, "CN=site.* has no revocation list"),
        ([ROOT, SITE, SITE.revoking()], PLC, CLAIM, "CN=root.* has no revocation list"),
        ([SITE, SITE.revoking(days=-1)], PLC, CLAIM, "1.pem is out of date"),
        ([NO_LISTER, NO_LISTER.revoking()], Party("plc", NO_LISTER), CLAIM, "cRLSign"),
    ],
)
def test_a_flaw_is_a_warning_unless_strict(tmp_path, trusted, peer, claim, flaw):
    folder = fill(tmp_path, *trusted)
    (warning,) = Trust(folder).check(peer.der, claim).warnings
    with pytest.raises(Untrusted, match=f"strict_security.*{flaw}") as refusal:
        Trust(folder, True).check(peer.der, claim)
    assert warning in str(refusal.value)


@pytest.mark.parametrize(
    "trusted, sent, fault",
    [
        ([ROOT], [PLC], "not trusted by .* its authority 'CN=site'"),
        ([STRANGER], [PLC, SITE, ROOT], "not trusted by"),
        (SOUND, [Party("plc", STRANGER), STRANGER], "not trusted by"),
        (SOUND, [Party("plc", STRANGER)], "signature is not that of the authority 'CN=site'"),
        ([PLC], [Party("plc"), PLC], "not trusted by"),
        ([ROOT], [Party("plc", ENDPOINT), ENDPOINT], "CN=endpoint.* is no authority"),
        ([ENDPOINT], [Party("plc", ENDPOINT)], "is no authority"),
        ([ROOT], [Party("plc", NO_SIGNER), NO_SIGNER], "is no authority"),
        ([SHALLOW], [Party("plc", TOO_DEEP), TOO_DEEP], "path length"),
        ([ROOT], [Party("plc", FENCED), FENCED], "name constraint"),
        ([ROOT], [Party("plc", LAPSED), LAPSED], "CN=lapsed.* expired on"),
        ([ROOT, SITE, ROOT.revoking(SITE)], [PLC], "CN=site.* revoked"),
        ([ROOT, ROOT.revoking(SITE)], [PLC, SITE], "CN=site.* revoked"),
        ([ROOT, SITE.revoking(PLC, days=-1)], [PLC, SITE], "CN=plc.* revoked"),
        ([PLC, SITE.revoking(PLC)], [PLC], "CN=plc.* revoked"),
        ([SITE, SITE.revoking(signer=STRANGER)], [PLC], "1.pem is not signed by its authority"),
        ([ROOT, SITE.revoking(signer=STRANGER)], [PLC, SITE, STRANGER], "not signed by its authority"),
        (SOUND, [], "missing or unreadable"),
    ],
)
def test_a_fault_is_always_refused(tmp_path, trusted, sent, fault):
    with pytest.raises(Untrusted, match=fault):
        Trust(fill(tmp_path, *trusted)).check(chain(*sent), CLAIM)


@pytest.mark.parametrize("days, complaint", [((-9, -1), "expired on"), ((1, 9), "check the clocks")])
def test_dates_count_even_for_a_pinned_certificate(tmp_path, days, complaint):
    party = Party("plc", days=days)
    (tmp_path / "plc").write_bytes(party.der)
    with pytest.raises(Untrusted, match=complaint):
        Trust(tmp_path / "plc").check(party.der, CLAIM)
    start = party.certificate.not_valid_before_utc
    assert Trust(tmp_path / "plc").check(party.der, CLAIM, start).certificate == party.certificate


def test_a_list_signed_with_sha1_is_checked_like_any_other(tmp_path):
    old = Party("old", authority=True, bits=2048)
    plc = Party("plc", old)
    modern = x509.load_pem_x509_crl(old.revoking())
    # cryptography signs with SHA-1 no longer, so the algorithm's identifier and the signature are swapped in.
    identifiers = bytes.fromhex("2a864886f70d01010b"), bytes.fromhex("2a864886f70d010105")
    unsigned = modern.public_bytes(Encoding.DER).removesuffix(modern.signature).replace(*identifiers)
    signature = old.key.sign(modern.tbs_certlist_bytes.replace(*identifiers), PKCS1v15(), SHA1())
    trust = Trust(fill(tmp_path, old))
    (tmp_path / "old.crl").write_bytes(unsigned + signature)
    assert trust.check(plc.der, CLAIM).warnings == []
    (tmp_path / "old.crl").write_bytes(unsigned + modern.signature)
    with pytest.raises(Untrusted, match="not signed by its authority"):
        trust.check(plc.der, CLAIM)


def test_the_files_are_reviewed_without_a_peer(tmp_path):
    folder = fill(tmp_path, ROOT, SITE, LAPSED, PLC)
    forged = x509.load_pem_x509_crl(SITE.revoking(signer=STRANGER))
    (folder / "site.crl").write_bytes(forged.public_bytes(Encoding.DER))
    keys = {"certificate": "a.der", "private_key": "a.pem", "trusted_certificates": str(folder)}
    warnings = list(security_warnings(config_of("opc.tcp://127.0.0.1:1", {"a": tank("a")}, **keys)))
    for warning, part in zip(
        warnings, ("no revocation list", "site.crl is not signed", "expired"), strict=True
    ):
        assert warning.startswith("plant.trusted_certificates: ") and part in warning
