"""The client's certificate and login, and the check of the server's certificate.

The files are read for each connection, so a renewed certificate or password needs no restart.
"""

import os

from asyncua import Client, ua
from asyncua.crypto import security_policies
from asyncua.crypto.uacrypto import CertProperties, der_from_x509

from stirsense.config.plant import PlantConfig
from stirsense.encoding import detect_encoding
from stirsense.errors import ConfigError, StirsenseError
from stirsense.opcua.certificates import Trust, expiry, load_identity

_POLICIES = (  # the strongest first; the two deprecated ones are never used
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_MODES = {"sign": ua.MessageSecurityMode.Sign, "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt}
_LONGEST_PASSWORD = 4096


def check_credentials(plant: PlantConfig) -> dict[str, float]:
    """Raises at the start for what no later attempt would mend. Returns when the certificate expires."""
    _read_password(plant)
    for key in ("server_certificate", "trusted_certificates"):
        if (path := getattr(plant, key)) and not path.exists():
            raise ConfigError(f"plant.{key}: {path} does not exist")
    if plant.certificate and plant.private_key:
        return {"client": load_identity(plant.certificate, plant.private_key).expires}
    return {}


async def apply_credentials(client: Client, plant: PlantConfig) -> dict[str, float]:
    """Prepares `client` to connect. Returns when each certificate in use expires."""
    if plant.user is not None:
        client.set_user(plant.user)
        client.set_password(_read_password(plant))
    trusted = plant.server_certificate or plant.trusted_certificates
    if not (plant.certificate and plant.private_key and trusted):
        return {}
    identity = load_identity(plant.certificate, plant.private_key)
    client.application_uri = identity.uri
    mode = _MODES[plant.security_mode]
    endpoints = await client.connect_and_get_server_endpoints()
    offers = {each.SecurityPolicyUri: each for each in endpoints if each.SecurityMode == mode}
    policy = next((each for each in _POLICIES if each.URI in offers), None)
    if policy is None:
        offered = {
            f"{each.SecurityMode.name} {str(each.SecurityPolicyUri).partition('#')[2]}" for each in endpoints
        }
        raise StirsenseError(f"the server offers no current policy for {mode.name}, only {sorted(offered)}")
    # The handshake then proves that the server holds this certificate's key.
    server = Trust(trusted).check(offers[policy.URI].ServerCertificate or b"")
    await client.set_security(
        policy,
        identity.der,
        CertProperties(identity.key_pem, "pem"),
        server_certificate=der_from_x509(server),
        mode=mode,
    )
    return {"client": identity.expires, "plant": expiry(server)}


def _read_password(plant: PlantConfig) -> str:
    if plant.password_env is not None:
        if plant.password_env not in os.environ:
            # Its name is left out, in case the password itself was put there.
            raise ConfigError("plant.password_env: no environment variable of that name is set")
        return os.environ[plant.password_env]
    if plant.password_file is None:
        return ""
    try:
        with plant.password_file.open("rb") as file:
            data = file.read(_LONGEST_PASSWORD)
        return data.decode(detect_encoding(data)).rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"plant.password_file: {plant.password_file}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"plant.password_file: {plant.password_file} is not text") from None
