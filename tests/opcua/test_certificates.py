import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import Encoding

from stirsense.errors import StirsenseError
from stirsense.opcua.certificates import load_certificate, load_identity, load_trust_list, make_identity
from tests.support.authorities import Party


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
        load_trust_list(tmp_path / "absent")


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_pem_is_read_however_windows_saved_it(tmp_path, encoding):
    party = Party("plc")
    (tmp_path / "plc.cer").write_bytes(party.pem.decode().replace("\n", "\r\n").encode(encoding))
    assert load_certificate(tmp_path / "plc.cer") == party.certificate
