"""Whether to trust a peer's certificate, by OPC UA Part 4, 6.1.3 and Part 6, 6.2.2.

A fault that shows the certificate to be false is always refused. A flaw, which sloppy but honest
certificates often have, is a warning, unless the trust is strict.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import ip_address
from pathlib import Path
from typing import Any, Literal, NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509 import Certificate, verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from stirsense.errors import StirsenseError
from stirsense.opcua.certificates import (
    MIN_KEY_BITS,
    describe,
    expiry,
    extension,
    load_trust_list,
    split_chain,
    uris_in,
)

MAX_CHAIN = 8
_KEY_USES = {
    "digitalSignature": "digital_signature",
    "nonRepudiation": "content_commitment",
    "keyEncipherment": "key_encipherment",
    "dataEncipherment": "data_encipherment",
}
_ROLES = {"client": ExtendedKeyUsageOID.CLIENT_AUTH, "server": ExtendedKeyUsageOID.SERVER_AUTH}


class Untrusted(StirsenseError):
    """A peer's certificate that is not accepted."""


class Claim(NamedTuple):
    """Who the peer is supposed to be."""

    role: Literal["client", "server"]
    uri: str  # the application URI that it announces
    host: str | None = None  # the name or address by which we reached it


class Peer(NamedTuple):
    certificate: Certificate
    warnings: list[str]


def tolerate(flaws: Sequence[str], is_strict: bool) -> list[str]:
    """The warnings, or else Untrusted."""
    if flaws and is_strict:
        raise Untrusted(f"`strict_security` refuses this: {flaws[0]}")
    return list(flaws)


class Trust:
    """One file or a folder of certificates to accept, authorities to believe, and revocation lists.

    They are read at each check, so a peer can be added or removed without a restart.
    """

    def __init__(self, path: Path, is_strict: bool = False) -> None:
        self._path = path
        self._is_strict = is_strict
        load_trust_list(path)

    def check(self, der: bytes, claim: Claim, now: datetime | None = None) -> Peer:
        """`der` is the peer's certificate, which may have its chain behind it."""
        sent = split_chain(der, MAX_CHAIN)
        if not sent:
            raise Untrusted("the certificate is missing or unreadable")
        try:
            check = _Check(self._path, now or datetime.now(UTC))
        except StirsenseError as error:
            raise Untrusted(str(error)) from None
        try:
            flaws = list(check.flaws(sent, claim))
        except Untrusted:
            raise
        except (ValueError, UnsupportedAlgorithm) as error:
            raise Untrusted(f"a certificate is malformed ({error!s:.100}); have it made anew") from None
        return Peer(sent[0], tolerate(flaws, self._is_strict))

    def review(self) -> Iterator[str]:
        """What can be seen to be amiss without a peer."""
        check = _Check(self._path, datetime.now(UTC))
        for each in check.known.certificates:
            try:
                check.check_dates(each)
                if _is_authority(each) and not uris_in(each):  # many applications' own say that they are
                    yield from check.flaws_of_lists(each)
            except Untrusted as error:
                yield str(error)


class _Check:
    """Its methods raise Untrusted for a fault, and yield the flaws."""

    def __init__(self, path: Path, now: datetime) -> None:
        self.known = load_trust_list(path)
        self._path, self._now = path, now
        self._sent: Sequence[Certificate] = ()

    def flaws(self, sent: Sequence[Certificate], claim: Claim) -> Iterator[str]:
        peer, self._sent = sent[0], sent
        chain = self._path_to_trust(peer)
        trust_path = chain.copy()
        authorities = [each for each in self.known.certificates if _is_authority(each)]
        while len(chain) < MAX_CHAIN and (issuer := _issuer(chain[-1], authorities)):
            chain.append(issuer)
        for link, issuer in zip(chain, [*chain[1:], None], strict=True):
            self.check_dates(link)
            self._check_revocation(link, issuer)

        name = f"the certificate {describe(peer)}"
        if len(trust_path) > 1:  # one that is trusted by itself was chosen as it is
            if violation := self._violation(trust_path):
                # An authority that only the peer has shown gets no benefit of the doubt.
                if len(trust_path) > 2:
                    raise Untrusted(violation)
                yield violation
            yield from (f"{name} {flaw}" for flaw in _flaws_of_use(peer, claim))
            for issuer in chain[1:]:
                yield from self.flaws_of_lists(issuer)
        yield from (f"{name} {flaw}" for flaw in _flaws_of_identity(peer, claim))

    def _path_to_trust(self, peer: Certificate) -> list[Certificate]:
        """From the peer up to the first certificate that is trusted."""
        path, known = [peer], self.known.certificates
        while path[-1] not in known:
            issuer = _issuer(path[-1], known) or _issuer(path[-1], self._sent)
            if issuer is None or len(path) == MAX_CHAIN:
                remedy = self._remedy(path[-1])
                raise Untrusted(f"the certificate {describe(peer)} is not trusted by {self._path}; {remedy}")
            if not _is_authority(issuer):
                raise Untrusted(
                    f"the certificate {describe(path[-1])} is signed by {describe(issuer)}, which is no "
                    "authority; have an authority sign it, or trust the certificate itself"
                )
            path.append(issuer)
        return path

    def _remedy(self, top: Certificate) -> str:
        """For a chain that ends in `top`."""
        remedy = "if that is the right thumbprint, put the certificate there"
        if top.issuer == top.subject:
            return remedy
        name = f"{top.issuer.rfc4514_string()!r:.120}"
        if any(each.subject == top.issuer for each in self.known.certificates):
            return f"its signature is not that of the authority {name} there, or is made with SHA-1; {remedy}"
        return f"{remedy}, or that of its authority {name}"

    def check_dates(self, certificate: Certificate) -> None:
        start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        if self._now > end:
            raise Untrusted(
                f"the certificate {describe(certificate)} expired on {end.date()}; have it renewed"
            )
        if self._now < start:
            raise Untrusted(
                f"the certificate {describe(certificate)} is not valid before {start:%Y-%m-%d %H:%M} UTC; "
                "check the clocks"
            )

    def _check_revocation(self, certificate: Certificate, issuer: Certificate | None) -> None:
        """Without the issuer no signature can be checked, and a list in its name is believed."""
        named = [each for each in self.known.revocations if each[1].issuer == certificate.issuer]
        for path, revocations in self._lists_of(issuer) if issuer else named:
            if revocations.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None:
                raise Untrusted(
                    f"the certificate {describe(certificate)} was revoked, says {path}; it needs a new one"
                )

    def _lists_of(self, authority: Certificate) -> Iterator[tuple[Path, x509.CertificateRevocationList]]:
        # An authority with a new key may lie beside its old certificate, each with a list of its own.
        same_subject = [each for each in self.known.certificates if each.subject == authority.subject]
        for path, revocations in self.known.revocations:
            if revocations.issuer != authority.subject:
                continue
            if _has_signed(authority, revocations):
                yield path, revocations
            elif not any(_has_signed(each, revocations) for each in same_subject):
                raise Untrusted(
                    f"the revocation list {path} is not signed by its authority {describe(authority)}; "
                    "replace it with that authority's own"
                )

    def flaws_of_lists(self, authority: Certificate) -> Iterator[str]:
        lists, name = list(self._lists_of(authority)), f"the authority {describe(authority)}"
        ends = [each.next_update_utc for _, each in lists]
        if not lists:
            place = self._path if self._path.is_dir() else "a `trusted_certificates` folder, beside it"
            yield f"{name} has no revocation list; put its list, even an empty one, in {place}"
        elif all(end and end < self._now for end in ends):
            yield f"the revocation list {lists[-1][0]} is out of date; get a new one from {name}"
        if lists and (uses := extension(authority, x509.KeyUsage)) and not uses.crl_sign:
            yield f"{name} may not sign revocation lists; have it issued again with the key usage cRLSign"

    def _violation(self, path: Sequence[Certificate]) -> str | None:
        """Of RFC 5280: path lengths, name constraints, unknown critical extensions and weak algorithms."""
        anything = verification.ExtensionPolicy.permit_all()  # the default is the web's profile
        authority = anything.require_present(x509.BasicConstraints, verification.Criticality.AGNOSTIC, None)
        verifier = (
            verification.PolicyBuilder()
            .store(verification.Store([path[-1]]))
            .time(self._now)
            .extension_policies(ca_policy=authority, ee_policy=anything)
            .build_client_verifier()
        )
        try:
            verifier.verify(path[0], list(path[1:-1]))
        except verification.VerificationError as error:
            rule = str(error).partition(" (encountered")[0].removeprefix("validation failed: ")
            rule = rule.rpartition("exhausted: ")[2]
            return (
                f"the chain of the certificate {describe(path[0])} breaks a rule of X.509 ({rule:.120}); "
                "have it issued again, or trust the certificate itself"
            )
        return None


def _flaws_of_identity(peer: Certificate, claim: Claim) -> Iterator[str]:
    if claim.uri not in (uris := uris_in(peer)):
        named = f"is for {uris[0]!r:.100}" if uris else "names no application URI"
        yield f"{named}, but the {claim.role} calls itself {claim.uri!r:.100}; make the two the same"
    if isinstance(key := peer.public_key(), rsa.RSAPublicKey) and key.key_size < MIN_KEY_BITS:
        yield f"has a key of {key.key_size} bits; have one made with {MIN_KEY_BITS} or more"


def _flaws_of_use(peer: Certificate, claim: Claim) -> Iterator[str]:
    uses, roles = extension(peer, x509.KeyUsage), extension(peer, x509.ExtendedKeyUsage)
    missing = [name for name, flag in _KEY_USES.items() if not (uses and getattr(uses, flag))]
    if _ROLES[claim.role] not in (roles or ()):
        missing.append(f"{claim.role}Auth")
    if missing:
        yield f"lacks the key usage {', '.join(missing)}; have it issued again for an OPC UA {claim.role}"
    if claim.host and _plain_host(claim.host) not in (hosts := _hosts_in(peer)):
        yield (
            f"is not for the host {claim.host!r}, but for {hosts!r:.100}; "
            "use one of those in `endpoint`, or have it issued again"
        )


def _hosts_in(certificate: Certificate) -> list[str]:
    names = extension(certificate, x509.SubjectAlternativeName) or ()
    return [_plain_host(str(each.value)) for each in names if isinstance(each, x509.DNSName | x509.IPAddress)]


def _plain_host(host: str) -> str:
    with suppress(ValueError):
        return str(ip_address(host))
    return host.lower().rstrip(".")


def _is_authority(certificate: Certificate) -> bool:
    constraints, uses = extension(certificate, x509.BasicConstraints), extension(certificate, x509.KeyUsage)
    return bool(constraints and constraints.ca and (uses is None or uses.key_cert_sign))


def _issuer(certificate: Certificate, candidates: Sequence[Certificate]) -> Certificate | None:
    """Of those that signed it, the authority that lasts longest: an old one may lie beside its renewal."""
    signers = []
    for each in candidates if certificate.issuer != certificate.subject else ():
        with suppress(ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
            certificate.verify_directly_issued_by(each)
            signers.append(each)
    return max(signers, key=lambda each: (_is_authority(each), expiry(each)), default=None)


def _has_signed(authority: Certificate, revocations: x509.CertificateRevocationList) -> bool:
    key: Any = authority.public_key()
    with suppress(ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        digest = revocations.signature_hash_algorithm
        if not isinstance(digest, hashes.SHA1):
            return revocations.is_signature_valid(key)
        # Old authorities still sign their lists so, and `is_signature_valid` calls them all false.
        method = (padding.PKCS1v15(), digest) if isinstance(key, rsa.RSAPublicKey) else (ec.ECDSA(digest),)
        key.verify(revocations.signature, revocations.tbs_certlist_bytes, *method)
        return True
    return False
