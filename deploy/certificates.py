"""A deployment's own certificate authority, and the certificate that it gives the broker."""

import datetime
import ipaddress
import secrets
from collections.abc import Sequence

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from .folder import Folder

_YEAR = datetime.timedelta(days=365)
# A machine whose clock is behind must not find the certificate too young.
_BACKDATED = datetime.timedelta(days=7)
_Key = ec.EllipticCurvePrivateKey
_Pair = tuple[x509.Certificate, _Key]


def certify(folder: Folder, hosts: Sequence[str]) -> bytes:
    """Give the broker a certificate for `hosts`, unless it has one. Return the authority's."""
    if not any(map(folder.read, ("authority/ca.crt", "broker/broker.crt"))):
        name = f"h2sync authority {secrets.token_hex(4)}"
        _save(folder, "authority/ca", _issue(name, None, []))
    authority = _certificate(folder, "authority/ca.crt")
    names = [_general_name(host) for host in hosts]
    if not _serves(folder, authority, names):
        issuer = authority, _key(folder, "authority/ca.key", authority)
        _save(folder, "broker/broker", _issue("h2sync broker", issuer, names))
    return authority.public_bytes(serialization.Encoding.PEM)


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _serves(folder: Folder, authority: x509.Certificate, names: list[x509.GeneralName]) -> bool:
    try:
        certificate = _certificate(folder, "broker/broker.crt")
        _key(folder, "broker/broker.key", certificate)
        certificate.verify_directly_issued_by(authority)
        listed = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except (ValueError, InvalidSignature, x509.ExtensionNotFound):
        return False
    left = certificate.not_valid_after_utc - datetime.datetime.now(datetime.UTC)
    return set(listed.value) == set(names) and left > _YEAR


def _issue(name: str, issuer: _Pair | None, hosts: list[x509.GeneralName]) -> _Pair:
    """A certificate with all that strict verification asks for. An authority has no issuer."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    root, signer = issuer is None, issuer[1] if issuer else key
    usage = x509.KeyUsage(
        digital_signature=not root,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=root,
        crl_sign=root,
        encipher_only=False,
        decipher_only=False,
    )
    signer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer[0].subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATED)
        .not_valid_after(now + (30 if root else 10) * _YEAR)
        .add_extension(x509.BasicConstraints(root, 0 if root else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(signer_id, critical=False)
    )
    if not root:
        serving = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
        builder = builder.add_extension(serving, critical=False)
        builder = builder.add_extension(x509.SubjectAlternativeName(hosts), critical=False)
    return builder.sign(signer, hashes.SHA256()), key


def _save(folder: Folder, stem: str, pair: _Pair) -> None:
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    folder.write(f"{stem}.key", pair[1].private_bytes(pem, form, serialization.NoEncryption()))
    folder.write(f"{stem}.crt", pair[0].public_bytes(pem))


def _certificate(folder: Folder, name: str) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(folder.read(name))
    except ValueError:
        raise folder.damaged(name) from None


def _key(folder: Folder, name: str, certificate: x509.Certificate) -> _Key:
    try:
        key = serialization.load_pem_private_key(folder.read(name), None)
    except (ValueError, TypeError):
        raise folder.damaged(name) from None
    if not isinstance(key, _Key) or key.public_key() != certificate.public_key():
        raise folder.damaged(name)
    return key
