import subprocess
import sys
import time
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from stirsense.errors import StirsenseError
from stirsense.opcua.certificates import Trust, Untrusted, load_certificate, load_identity, make_identity

NOW = datetime.now(UTC)


class Party:
    def __init__(self, name, issuer=None, authority=False, days=(-1, 1)):
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name.from_rfc4514_string(f"CN={name}")
        issuer = issuer or self
        span = (NOW + timedelta(each) for each in days)
        self.certificate = (
            x509.CertificateBuilder(
                issuer.name, self.name, self.key.public_key(), x509.random_serial_number(), *span
            )
            .add_extension(x509.BasicConstraints(authority, None), critical=True)
            .sign(issuer.key, hashes.SHA256())
        )
        self.der, self.pem = map(self.certificate.public_bytes, (Encoding.DER, Encoding.PEM))


def trusting(folder, *parties):
    for index, party in enumerate(parties):
        (folder / f"{index}.pem").write_bytes(party.pem)
    return Trust(folder)


def test_the_command_makes_a_private_key_and_overwrites_nothing(tmp_path):
    command = [sys.executable, "-m", "stirsense", "certificate", "me", "--host", "box", "--host", "192.0.2.1"]
    done = subprocess.run(
        [*command, "--days", "400"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    paths = {key: Path(value) for key, value in tomllib.loads(done.stdout.split("\n\n")[1]).items()}
    identity = load_identity(paths["certificate"], paths["private_key"])
    assert identity.uri == "urn:box:stirsense"
    assert identity.expires == pytest.approx(time.time() + 400 * 86400, abs=600)
    assert paths["private_key"].stat().st_mode & 0o077 == 0
    paths["private_key"].unlink()
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert again.returncode == 2 and "me.der: exists already" in again.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [identity.der]


def test_a_wrong_key_or_file_is_named(tmp_path, caplog):
    ours, other = make_identity("urn:a", ["a"], 5), make_identity("urn:b", ["b"], 5)
    certificate, key = tmp_path / "a.der", tmp_path / "a.pem"
    ours.save(certificate, key)
    assert load_identity(certificate, key).der == ours.der and "valid only until" in caplog.text
    locked = ours.key.private_bytes(
        Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"x")
    )
    for content, complaint in [
        (other.key_pem, "not the key of"),
        (locked, "passphrase"),
        (b"", "not a private"),
    ]:
        key.write_bytes(content)
        with pytest.raises(StirsenseError, match=f"a.pem: .*{complaint}"):
            load_identity(certificate, key)
    with pytest.raises(StirsenseError, match="is not a certificate"):
        load_certificate(key)
    with pytest.raises(StirsenseError, match="No such file"):
        Trust(tmp_path / "absent")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_pem_is_read_however_windows_saved_it(tmp_path, encoding):
    party = Party("plc")
    (tmp_path / "plc.cer").write_bytes(party.pem.decode().replace("\n", "\r\n").encode(encoding))
    assert load_certificate(tmp_path / "plc.cer") == party.certificate


def test_a_pin_accepts_that_certificate_alone(tmp_path):
    party = Party("plc")
    (tmp_path / "plc").write_bytes(party.der)
    pin = Trust(tmp_path / "plc")
    assert pin.check(party.der) == party.certificate
    for other in (
        Party("plc").der,
        Party("child", party).der,
        Party("x").der + party.der,
        b"",
        b"\x30\x82\xff",
    ):
        with pytest.raises(Untrusted):
            pin.check(other)


def test_an_authority_vouches_until_it_revokes(tmp_path):
    root = Party("root", authority=True)
    site = Party("site", root, authority=True)
    plc, namesake = Party("plc", site), Party("plc", Party("site", authority=True))
    trust = trusting(tmp_path, root, site)
    (tmp_path / "README.txt").write_text("not a certificate")
    assert trust.check(plc.der + site.der) == plc.certificate
    with pytest.raises(Untrusted, match="not trusted"):
        trust.check(namesake.der)
    entry = x509.RevokedCertificateBuilder(site.certificate.serial_number, NOW).build()
    revocations = x509.CertificateRevocationListBuilder(root.name, NOW, NOW + timedelta(1), [], [entry])
    (tmp_path / "root.crl").write_bytes(
        revocations.sign(root.key, hashes.SHA256()).public_bytes(Encoding.DER)
    )
    with pytest.raises(Untrusted, match=r"CN=site.*revoked"):
        trust.check(plc.der)


@pytest.mark.parametrize("days, complaint", [((-9, -1), "expired on"), ((1, 9), "check the clocks")])
def test_dates_count_even_for_a_listed_certificate(tmp_path, days, complaint):
    party = Party("plc", days=days)
    with pytest.raises(Untrusted, match=complaint):
        trusting(tmp_path, party).check(party.der)
