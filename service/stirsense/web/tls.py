"""The certificate and key of [http], in PEM or DER."""

import os
import ssl
import tempfile
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from stirsense.config.http import HttpConfig
from stirsense.errors import ConfigError


def load_tls(config: HttpConfig) -> tuple[ssl.SSLContext | None, dict[str, float]]:
    """What to serve HTTPS with, and when the certificate expires, by role."""
    if not (config.certificate and config.private_key):
        return None, {}
    for key, path in (("certificate", config.certificate), ("private_key", config.private_key)):
        if not os.access(path, os.R_OK) or not path.is_file():
            raise ConfigError(f"http.{key}: {path} is missing or cannot be read")
    data = config.certificate.read_bytes()
    is_pem = b"-----BEGIN" in data
    try:
        certificate = (x509.load_pem_x509_certificate if is_pem else x509.load_der_x509_certificate)(data)
    except ValueError:
        problem = "is not a PEM certificate, nor one in DER"
        raise ConfigError(f"http.certificate: {config.certificate} {problem}") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        if is_pem:
            context.load_cert_chain(config.certificate, config.private_key, "")
        else:
            # Python's ssl takes only a file, in PEM. The key is not copied.
            with tempfile.TemporaryDirectory() as folder:
                converted = Path(folder, "certificate.pem")
                converted.write_bytes(certificate.public_bytes(Encoding.PEM))
                context.load_cert_chain(converted, config.private_key, "")
    except ssl.SSLError:
        problem = "is not this certificate's PEM key, or has a passphrase"
        raise ConfigError(f"http.private_key: {config.private_key} {problem}") from None
    except OSError as error:
        raise ConfigError(f"http.certificate: cannot load {config.certificate}: {error.strerror}") from None
    return context, {"http": certificate.not_valid_after_utc.timestamp()}
