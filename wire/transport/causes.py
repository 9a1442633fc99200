"""In words, why a broker cannot be used. MQTT 3.1.1 itself says little."""

import os
import ssl

from .broker import Broker
from .client import RefusedError

IDENTIFIER_REJECTED, NOT_AUTHORISED = 2, 5
_REFUSED_VERSION = (1, 0x84)
_REFUSED_USER = {4: "Bad user name or password", NOT_AUTHORISED: "Not authorized"}
# OpenSSL's codes for what X509_STRICT asks of a certificate. Python sets that flag since 3.13.
_STRICT = range(78, 95)
_NO_KEY_USAGE = 92
_OUT_OF_DATE = (9, 10)
_OTHER_NAME = (62, 64)
_NOT_CARRIED = {
    ".": "NATS and RabbitMQ do",
    "*": "RabbitMQ does",
    " ": "NATS does",
    ">": "NATS does",
}
_SIZE_SETTINGS = "raise max_packet_size and message_size_limit in Mosquitto, or max_payload in NATS"


def refusal(error: BaseException, broker: Broker) -> str | None:
    """The message for an error that trying again cannot cure."""
    code = error.code if isinstance(error, RefusedError) else None
    if code in _REFUSED_USER:
        who = f"user {broker.username!r}" if broker.username else "a client without a user"
        return (
            f"the broker at {broker} refused {who} ({_REFUSED_USER[code]}): check --username and "
            "H2SYNC_PASSWORD or --password-file"
        )
    if code in _REFUSED_VERSION:
        return (
            f"the broker at {broker} refuses the protocol version, MQTT 3.1.1: allow it, as with "
            "accept_protocol_versions in Mosquitto"
        )
    if code == IDENTIFIER_REJECTED:
        return (
            f"the broker at {broker} rejects our client id, which is h2sync and 16 digits: allow "
            "it, as with clientid_prefixes in Mosquitto"
        )
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"the certificate of the broker at {broker} is not trusted ({error.verify_message}): "
            + _certificate_cure(error.verify_code)
        )
    reason = getattr(error, "reason", None) if isinstance(error, ssl.SSLError) else None
    if reason and ("ALERT" in reason or "WRONG_VERSION" in reason):
        cure = "check --cert and --key" if "ALERT" in reason else "check the scheme and the port"
        return (
            f"TLS with the broker at {broker} failed ({reason.lower().replace('_', ' ')}): {cure}"
        )
    return None


def trouble(error: OSError, broker: Broker, *, accepted: bool) -> str:
    """What went wrong with one connection, where another may do better."""
    if isinstance(error, RefusedError) and error.code == 3:
        return "it says that it is unavailable: it may be starting, or at its limit of connections"
    if "WebSocket handshake" in str(error):
        return "it does not open a WebSocket: check the scheme, the port and the path"
    if hung_up(error) and not accepted:
        return (
            "it closes each new connection: it may be at its limit of connections "
            "(max_connections), or the port may lead to no broker"
            + ("" if broker.encrypted else f"; if it uses TLS, write {broker.scheme}s://")
        )
    if error.errno and error.errno > 0 and not isinstance(error, ssl.SSLError):
        return os.strerror(error.errno)
    return error.strerror or str(error)


def hung_up(error: OSError) -> bool:
    """Whether the other side ended a connection that it had taken."""
    kinds = ConnectionResetError, BrokenPipeError, ssl.SSLEOFError, ssl.SSLZeroReturnError
    return isinstance(error, kinds)


def crowded(broker: Broker) -> str:
    """The message for "Not authorized" from a broker that has taken the same credentials before."""
    return (
        f"the broker at {broker} refuses one more connection (Not authorized), though it took the "
        "same credentials before. RabbitMQ says so at its limit of connections: allow one for each "
        "agent and a few more, with max-connections. Otherwise the account has been changed"
    )


def quota(needed: int) -> str:
    """What to check when a subscription fails that the ACL may well allow."""
    return f"its quota of subscriptions for each client, of which this one needs {needed}"


def too_large(broker: Broker, does: str, topic: str, size: int, what: str = "") -> str:
    """The message for a payload that passes a limit of the broker's."""
    return (
        f"the broker at {broker} {does} {what or 'the message'} on {topic}, whose {size:,} bytes "
        f"are over its limit: {_SIZE_SETTINGS}"
    )


def no_retaining(broker: Broker, topic: str) -> str:
    """The message for a broker that keeps no retained messages."""
    return (
        f"the broker at {broker} drops the connection at a retained message, such as that on "
        f"{topic}, and a run needs them: set retain_available true"
    )


def bad_topic(broker: Broker, does: str, topic: str) -> str:
    """The message for a topic that the broker will not have. It names the level to blame."""
    text = f"the broker at {broker} {does} {topic}"
    for place, level in enumerate(topic.split("/")):
        if odd := [mark for mark in level if mark in _NOT_CARRIED]:
            what = "the network's name" if place == 1 else "the id"
            return (
                f"{text}: {what} {level!r} holds {odd[0]!r}, which {_NOT_CARRIED[odd[0]]} not "
                f"carry in topics. Choose another, or check the ACL"
            )
    return f"{text}: check its ACL"


def _certificate_cure(code: int) -> str:
    if code in _STRICT:
        lack = "a key usage" if code == _NO_KEY_USAGE else "an extension"
        return (
            f"it or its authority lacks {lack} that Python asks for since 3.13. Make the authority "
            "again with `openssl req -x509 -addext keyUsage=critical,keyCertSign,cRLSign`, and "
            "sign the broker's with subjectAltName and authorityKeyIdentifier; `h2sync deploy` "
            "makes such a pair"
        )
    if code in _OUT_OF_DATE:
        return "check this machine's clock, or renew the certificate"
    if code in _OTHER_NAME:
        return "use a host name that it lists"
    return "give its authority with --ca, and use a host name that it lists"
