"""Application certificates: making one, loading one, and deciding whether to trust a peer's."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from stirsense.errors import StirsenseError

logger = logging.getLogger(__name__)

MAX_FILE_BYTES = 2**22
MAX_CHAIN = 8
_WARN_BEFORE = timedelta(days=30)
_SUFFIXES = {".der", ".pem", ".crt", ".cer", ".crl"}
_DER, _PEM = serialization.Encoding.DER, serialization.Encoding.PEM


class Untrusted(StirsenseError):
    """A peer's certificate that is not accepted."""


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
        return _uris(self.certificate)[0]

    @property
    def expires(self) -> float:
        return expiry(self.certificate)

    def save(self, certificate_path: Path, key_path: Path) -> None:
        """Writes both files or neither, the key for its owner's eyes only, and overwrites nothing."""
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
        raise _blame(path, error, "is not a certificate in PEM or DER") from None


def load_identity(certificate_path: Path, key_path: Path) -> Identity:
    certificate, data = load_certificate(certificate_path), _read(key_path)
    load_key = serialization.load_pem_private_key if _is_pem(data) else serialization.load_der_private_key
    try:
        key = load_key(data, None)
    except TypeError:
        raise StirsenseError(f"{key_path}: has a passphrase; save the key without one") from None
    except (ValueError, UnsupportedAlgorithm):
        raise StirsenseError(f"{key_path}: is not a private key in PEM or DER") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size < 2048:
        raise StirsenseError(f"{key_path}: must be an RSA key of 2048 bits or more")
    if key.public_key() != certificate.public_key():
        raise StirsenseError(f"{key_path}: is not the key of {certificate_path}")
    if not _uris(certificate):
        raise StirsenseError(f"{certificate_path}: names no application URI; use `stirsense certificate`")
    # Not an error: some peers accept it still, and a restart must not be what stops the estimates.
    if (end := certificate.not_valid_after_utc) < datetime.now(UTC) + _WARN_BEFORE:
        logger.warning("%s is valid only until %s; make a new certificate", certificate_path, end.date())
    return Identity(certificate, key)


class Trust:
    """One file or a folder of certificates to accept, authorities to believe, and revocation lists.

    They are read at each check, so a peer can be added or removed without a restart.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._load()

    def check(self, der: bytes) -> x509.Certificate:
        """The peer's certificate, which may have its chain behind it, if it is trusted."""
        try:
            peer = x509.load_der_x509_certificate(_first_der(der))
            name = describe(peer)
        except (ValueError, IndexError):
            raise Untrusted("the certificate is missing or unreadable") from None
        try:
            known, revocations = self._load()
        except StirsenseError as error:
            raise Untrusted(str(error)) from None
        chain = [peer]
        while len(chain) < MAX_CHAIN and (issuer := next(_issuers(chain[-1], known), None)):
            chain.append(issuer)
        if len(chain) == 1 and peer not in known:
            raise Untrusted(f"the certificate {name} is not trusted by {self._path}")
        for link in chain:
            if problem := _invalidity(link, revocations):
                raise Untrusted(f"the certificate {describe(link)} {problem}")
        return peer

    def _load(self) -> tuple[list[x509.Certificate], list[x509.CertificateRevocationList]]:
        known: list[x509.Certificate] = []
        revocations = []
        try:
            is_folder = self._path.is_dir()
            files = sorted(self._path.iterdir()) if is_folder else [self._path]
        except OSError as error:
            raise StirsenseError(f"{self._path}: {error.strerror}") from None
        for path in files:
            if is_folder and (path.suffix.lower() not in _SUFFIXES or path.name.startswith(".")):
                continue
            try:
                data = _read(path)
                if path.suffix.lower() == ".crl" or b"-----BEGIN X509 CRL" in data:
                    revocations.append(
                        (x509.load_pem_x509_crl if _is_pem(data) else x509.load_der_x509_crl)(data)
                    )
                if path.suffix.lower() != ".crl" and (not is_folder or _may_hold_certificate(data)):
                    known += _parse_certificates(data)
            except ValueError as error:
                raise _blame(path, error, "is not a certificate or revocation list in PEM or DER") from None
        return known, revocations


def _issuers(certificate: x509.Certificate, known: Sequence[x509.Certificate]) -> Iterator[x509.Certificate]:
    # Latest expiry first: a renewed authority may lie beside its old certificate.
    for candidate in sorted(known, key=expiry, reverse=True):
        try:
            is_authority = candidate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
            certificate.verify_directly_issued_by(candidate)
        except (x509.ExtensionNotFound, ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            continue
        if is_authority and certificate.issuer != certificate.subject:
            yield candidate


def _invalidity(
    certificate: x509.Certificate, revocations: Sequence[x509.CertificateRevocationList]
) -> str | None:
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc.date()}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC; check the clocks"
    for each in revocations:
        entry = each.get_revoked_certificate_by_serial_number(certificate.serial_number)
        if entry is not None and each.issuer == certificate.issuer:
            return "was revoked"
    return None


def _first_der(chain: bytes) -> bytes:
    length_bytes = chain[1] & 0x7F
    return chain[: 2 + length_bytes + int.from_bytes(chain[2 : 2 + length_bytes])]


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data


def _may_hold_certificate(data: bytes) -> bool:
    return not _is_pem(data) or b"-----BEGIN CERTIFICATE-" in data


def _parse_certificates(data: bytes) -> list[x509.Certificate]:
    return x509.load_pem_x509_certificates(data) if _is_pem(data) else [x509.load_der_x509_certificate(data)]


def _blame(path: Path, error: ValueError, complaint: str) -> StirsenseError:
    return error if isinstance(error, StirsenseError) else StirsenseError(f"{path}: {complaint}")


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES)
    except OSError as error:
        raise StirsenseError(f"{path}: {error.strerror}") from None
    # PowerShell's `>` writes PEM as UTF-16.
    return data.decode("utf-16", "replace").encode() if data[:2] in (b"\xff\xfe", b"\xfe\xff") else data


def _uris(certificate: x509.Certificate) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return names.get_values_for_type(x509.UniformResourceIdentifier)


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host)
