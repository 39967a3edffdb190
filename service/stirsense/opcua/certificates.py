"""Application certificates: making one, and reading them and revocation lists from files."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from stirsense.errors import StirsenseError

logger = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**22
MIN_KEY_BITS = 2048
_WARN_BEFORE = timedelta(days=30)
_SUFFIXES = {".der", ".pem", ".crt", ".cer", ".crl"}
_DER, _PEM = serialization.Encoding.DER, serialization.Encoding.PEM
_CRL_MARK = b"-----BEGIN X509 CRL"

Extension = TypeVar("Extension", bound=x509.ExtensionType)


@dataclass(frozen=True)
class Identity:
    """An application's certificate with its key."""

    certificate: x509.Certificate
    key: rsa.RSAPrivateKey = field(repr=False)

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(_DER)

    @property
    def key_pem(self) -> bytes:
        return self.key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())

    @property
    def uri(self) -> str:
        """Peers refuse an application that announces any other URI than its certificate's."""
        return uris_in(self.certificate)[0]

    @property
    def expires(self) -> float:
        return expiry(self.certificate)

    def save(self, certificate_path: Path, key_path: Path) -> None:
        """Writes both files or neither, the key readable only by its owner, and overwrites nothing."""
        made = []
        try:
            for path, data, mode in ((key_path, self.key_pem, 0o600), (certificate_path, self.der, 0o644)):
                flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
                with os.fdopen(os.open(path, flags, mode), "wb") as file:
                    made.append(path)
                    file.write(data)
        except OSError as error:
            for each in made:
                each.unlink()
            exists = isinstance(error, FileExistsError)
            cause = "exists already; choose another name, or move it away" if exists else error.strerror
            raise StirsenseError(f"{path}: {cause}") from None


def expiry(certificate: x509.Certificate) -> float:
    """In Unix time."""
    return certificate.not_valid_after_utc.timestamp()


def describe(certificate: x509.Certificate) -> str:
    """With the SHA-1 thumbprint, by which OPC UA products list certificates."""
    thumbprint = certificate.fingerprint(hashes.SHA1()).hex().upper()
    return f"{certificate.subject.rfc4514_string()!r:.120} (thumbprint {thumbprint})"


def make_identity(uri: str, hosts: Sequence[str], days: int) -> Identity:
    """A self-signed certificate that serves a client and a server alike."""
    try:
        names = [x509.UniformResourceIdentifier(uri), *map(_host_name, dict.fromkeys(hosts))]
    except ValueError:
        raise StirsenseError("a certificate's URI and host names must be in ASCII") from None
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.COMMON_NAME, f"stirsense@{hosts[0]}"[:64]),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, "stirsense"),
        ]
    )
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH])
    now, serial = datetime.now(UTC), x509.random_serial_number()
    key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    # It starts a day early, because a controller's clock is often behind.
    certificate = (
        x509.CertificateBuilder(
            subject, subject, key.public_key(), serial, now - timedelta(days=1), now + timedelta(days=days)
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(roles, critical=False)
        .add_extension(key_id, critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier(key_id.digest, [x509.DirectoryName(subject)], serial), critical=False
        )
        .sign(key, hashes.SHA256())
    )
    return Identity(certificate, key)


def load_certificate(path: Path) -> x509.Certificate:
    """PEM or DER, whatever the file's name. Of a chain, the first."""
    try:
        return _parse_certificates(_read(path))[0]
    except ValueError as error:
        raise _file_error(path, error, "is not a certificate in PEM or DER") from None


def load_identity(certificate_path: Path, key_path: Path) -> Identity:
    certificate, data = load_certificate(certificate_path), _read(key_path)
    load_key = serialization.load_pem_private_key if _is_pem(data) else serialization.load_der_private_key
    try:
        key = load_key(data, None)
    except TypeError:
        raise StirsenseError(f"{key_path}: has a passphrase; save the key without one") from None
    except (ValueError, UnsupportedAlgorithm):
        raise StirsenseError(f"{key_path}: is not a private key in PEM or DER") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size < MIN_KEY_BITS:
        raise StirsenseError(f"{key_path}: must be an RSA key of {MIN_KEY_BITS} bits or more")
    if key.public_key() != certificate.public_key():
        raise StirsenseError(f"{key_path}: is not the key of {certificate_path}")
    if not uris_in(certificate):
        raise StirsenseError(f"{certificate_path}: names no application URI; use `stirsense certificate`")
    # Not an error: some peers accept it still, and a restart must not be what stops the estimates.
    if (end := certificate.not_valid_after_utc) < datetime.now(UTC) + _WARN_BEFORE:
        logger.warning("%s is valid only until %s; make a new certificate", certificate_path, end.date())
    return Identity(certificate, key)


class TrustList(NamedTuple):
    certificates: list[x509.Certificate]
    revocations: list[tuple[Path, x509.CertificateRevocationList]]


def load_trust_list(source: Path) -> TrustList:
    """One file, or a folder."""
    found = TrustList([], [])
    try:
        is_folder = source.is_dir()
        files = sorted(source.iterdir()) if is_folder else [source]
    except OSError as error:
        raise StirsenseError(f"{source}: {error.strerror}") from None
    for path in files:
        if is_folder and (path.suffix.lower() not in _SUFFIXES or path.name.startswith(".")):
            continue
        try:
            data = _read(path)
            if path.suffix.lower() == ".crl" or _CRL_MARK in data:
                found.revocations.extend((path, each) for each in _parse_revocations(data))
            if path.suffix.lower() != ".crl" and (not is_folder or _may_hold_certificate(data)):
                found.certificates.extend(_parse_certificates(data))
        except ValueError as error:
            raise _file_error(path, error, "is not a certificate or revocation list in PEM or DER") from None
    return found


def split_chain(der: bytes, most: int) -> list[x509.Certificate]:
    """The different certificates that lie end to end in it (Part 6, 6.2.6), as far as they can be read."""
    chain: dict[x509.Certificate, None] = {}
    with suppress(ValueError, IndexError, x509.InvalidVersion):
        for _ in range(3 * most):  # a client sends its chain twice
            length_bytes = der[1] & 0x7F
            end = 2 + length_bytes + int.from_bytes(der[2 : 2 + length_bytes])
            chain[x509.load_der_x509_certificate(der[:end])], der = None, der[end:]
    return list(chain)[:most]


def extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    """None also if its extensions are malformed, as those of some devices are."""
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except (x509.ExtensionNotFound, x509.DuplicateExtension, x509.UnsupportedGeneralNameType, ValueError):
        return None


def uris_in(certificate: x509.Certificate) -> list[str]:
    names = extension(certificate, x509.SubjectAlternativeName)
    return names.get_values_for_type(x509.UniformResourceIdentifier) if names else []


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def _may_hold_certificate(data: bytes) -> bool:
    return not _is_pem(data) or b"-----BEGIN CERTIFICATE-" in data


def _parse_certificates(data: bytes) -> list[x509.Certificate]:
    return x509.load_pem_x509_certificates(data) if _is_pem(data) else [x509.load_der_x509_certificate(data)]


def _parse_revocations(data: bytes) -> list[x509.CertificateRevocationList]:
    if _CRL_MARK not in data:
        return [x509.load_der_x509_crl(data)]
    return [x509.load_pem_x509_crl(_CRL_MARK + each) for each in data.split(_CRL_MARK)[1:]]


def _file_error(path: Path, error: ValueError, complaint: str) -> StirsenseError:
    return error if isinstance(error, StirsenseError) else StirsenseError(f"{path}: {complaint}")


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise StirsenseError(f"{path}: {error.strerror}") from None
    # PowerShell's `>` writes PEM as UTF-16.
    return data.decode("utf-16", "replace").encode() if data[:2] in (b"\xff\xfe", b"\xfe\xff") else data


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host)
