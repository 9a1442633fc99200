"""Where a broker is, and how to prove ourselves to it."""

import os
import re
import ssl
import string
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from h2sync.common.errors import SettingsError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
# A comma parts two URLs, unless it is in a password, or in a query with no scheme after it.
_URL = re.compile(r"(?:[^\s,?]|,(?=[^@/\s]*@))+(?:\?(?:[^\s,]|,(?!\s|$|\w+://))*)?")
_File = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Broker:
    """A broker's address and credentials. Neither `str` nor `repr` shows the password.

    Make one with `Broker.from_url`, which checks it.

    Attributes
    ----------
    scheme : str
        "mqtt", "mqtts", "ws" or "wss".
    host : str
        A name or an address.
    port : int
        The TCP port.
    path : str
        A WebSocket's path. Left empty, it is "/mqtt".
    username, password : str or None
        The account.
    ca : str or None
        The file of the authority to trust, in place of the system's.
    cert, key : str or None
        The files of our own certificate and of its key.
    insecure : bool
        Whether the broker's certificate goes unchecked.
    fallbacks : tuple of Broker
        Where the network meets when this broker is gone.
    query : str
        What follows the ? of a WebSocket's URL. It may hold a token, so it is never shown.

    Examples
    --------
    >>> from h2sync import Broker
    >>> print(Broker.from_url("mqtt://ada:secret@lab.example"))
    mqtt://lab.example:1883
    """

    scheme: str
    host: str
    port: int
    path: str = ""
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca: str | None = None
    cert: str | None = None
    key: str | None = None
    insecure: bool = False
    fallbacks: tuple["Broker", ...] = ()
    query: str = field(default="", repr=False)

    @classmethod
    def from_url(
        cls,
        url: "str | Broker | None" = None,
        *,
        username: str | None = None,
        password: str | None = None,
        password_file: _File = None,
        ca: _File = None,
        cert: _File = None,
        key: _File = None,
        insecure: bool = False,
        fallback: "str | Broker | Iterable[str | Broker] | None" = None,
    ) -> "Broker":
        """Read a broker's URL, and check the files that go with it.

        What is not given comes from H2SYNC_BROKER, H2SYNC_USERNAME, H2SYNC_PASSWORD,
        H2SYNC_PASSWORD_FILE, H2SYNC_CA, H2SYNC_CERT, H2SYNC_KEY and H2SYNC_FALLBACK.

        Parameters
        ----------
        url : str or Broker, optional
            mqtt://, mqtts://, ws:// or wss://, then a host; mqtt://localhost by default. A
            `Broker` is copied with the keywords that are given, and no variable is read.
        username, password : str, optional
            The account, in place of one in the URL.
        password_file : path, optional
            A file that holds the password.
        ca : path, optional
            The authority to trust, as PEM.
        cert, key : path, optional
            Our own certificate and its key, as PEM with no passphrase.
        insecure : bool, optional
            Do not check the broker's certificate.
        fallback : str or Broker, or a list of them, optional
            Further brokers. A URL gets the certificates of the first broker, and its account
            unless it holds one. Commas or spaces part the URLs in one text.

        Returns
        -------
        Broker
            The checked settings.

        Raises
        ------
        SettingsError
            If a URL or a file cannot be used, or only the first broker is encrypted.

        Examples
        --------
        >>> from h2sync import Broker
        >>> broker = Broker.from_url("one.example", username="ada", fallback="two.example:1884")
        >>> [(str(each), each.username) for each in broker.fallbacks]
        [('mqtt://two.example:1884', 'ada')]
        """
        if isinstance(url, Broker):
            keywords = username, password, password_file, ca, cert, key, insecure, fallback
            if not any(keywords):
                return url
            found = url
        else:
            found = _with_variables(
                _parse(url or _variable("BROKER") or "mqtt://localhost", "the broker's"),
                needs_password=not (password or password_file),
            )
            fallback = fallback or _variable("FALLBACK")
        # The file stands above a Broker's password, and below one in a URL.
        if password_file and not password and (found is url or not found.password):
            password = _read_password(password_file)

        def amended(broker: Broker) -> Broker:
            return replace(
                broker,
                username=username or broker.username,
                password=password or broker.password,
                ca=os.fspath(ca) if ca else broker.ca,
                cert=os.fspath(cert) if cert else broker.cert,
                key=os.fspath(key) if key else broker.key,
                insecure=insecure or broker.insecure,
                fallbacks=(),
            )

        first = amended(found)
        others = _fallbacks(fallback, first) if fallback else map(amended, found.fallbacks)
        return _joined(first, list(others))

    @property
    def encrypted(self) -> bool:
        """Whether the connection uses TLS."""
        return self.scheme in ("mqtts", "wss")

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"

    def tls_context(self) -> ssl.SSLContext | None:
        """Load the certificates.

        Returns
        -------
        ssl.SSLContext or None
            The TLS settings, or None for a plain connection.

        Raises
        ------
        SettingsError
            If a file cannot be used.

        Examples
        --------
        >>> from h2sync import Broker
        >>> Broker("mqtts", "lab.example", 8883).tls_context().check_hostname
        True
        """
        if not self.encrypted:
            if self.ca or self.cert:
                raise SettingsError(
                    f"a certificate is given, but {self} is not encrypted: use {self.scheme}s://"
                )
            return None
        if self.key and not self.cert:
            raise SettingsError("a key needs its certificate: give --cert or H2SYNC_CERT")
        files, fault = self.ca, "it holds no certificate in PEM form"
        try:
            context = ssl.create_default_context(cafile=self.ca)
            if self.cert:
                files = f"{self.cert} with the key in {self.key or self.cert}"
                fault = "both must be PEM"
                context.load_cert_chain(self.cert, self.key, password=self._refuse_passphrase)
        except ssl.SSLError as error:
            if "MISMATCH" in (error.reason or ""):
                fault = "the key does not belong to it"
            raise SettingsError(f"cannot load the certificate {files}: {fault}") from None
        except OSError as error:
            raise SettingsError(f"cannot load the certificate {files}: {error.strerror}") from None
        if self.insecure:
            context.check_hostname = False
            context.verify_mode = ssl.CERT_NONE
        return context

    def _refuse_passphrase(self) -> str:
        raise SettingsError(
            f"the key in {self.key or self.cert} has a passphrase: remove it with `openssl pkey`"
        )


@dataclass(frozen=True, kw_only=True)
class LocalBroker(Broker):
    """A broker on this machine that we reach by a Unix socket, which costs far less than TCP."""

    socket_file: str


def published(broker: Broker) -> Broker:
    """`broker` as hints should name it. In a container, that is its address on the host."""
    if not (url := _variable("PUBLISHED_BROKER")):
        return broker
    outer = _parse(url, "H2SYNC_PUBLISHED_BROKER's")
    return replace(broker, host=outer.host, port=outer.port, ca=_variable("PUBLISHED_CA"))


def _parse(text: str, whose: str) -> Broker:
    try:
        parts = urlsplit(text if "://" in text else f"mqtt://{text}")
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        # The library's message would quote a part of the URL, which may be the password.
        raise SettingsError(
            f"{whose} URL has a bad host or port: write it as mqtt://host:1883"
        ) from None
    if parts.scheme not in _PORTS or not parts.hostname or port == 0:
        raise SettingsError(f"{whose} URL must be mqtt://, mqtts://, ws:// or wss://, then a host")
    if "@" in parts.path + parts.query + parts.fragment:
        # A part of the password would be taken for the address, and shown as that.
        raise SettingsError(
            f"{whose} URL has /, ? or # before its @: give the password in H2SYNC_PASSWORD "
            "or with --password-file. In a query, write @ as %40"
        )
    return Broker(
        parts.scheme,
        parts.hostname,
        port or _PORTS[parts.scheme],
        parts.path if parts.scheme.startswith("ws") else "",
        unquote(parts.username or "") or None,
        unquote(parts.password or "") or None,
        query=quote(parts.query, safe=string.punctuation) if parts.scheme.startswith("ws") else "",
    )


def _variable(name: str) -> str | None:
    return os.environ.get(f"H2SYNC_{name}") or None


def _with_variables(broker: Broker, *, needs_password: bool) -> Broker:
    password = broker.password
    if needs_password and not password:
        password = _variable("PASSWORD") or _read_password(_variable("PASSWORD_FILE"))
    return replace(
        broker,
        username=broker.username or _variable("USERNAME"),
        password=password,
        ca=_variable("CA"),
        cert=_variable("CERT"),
        key=_variable("KEY"),
    )


def _fallbacks(given: str | Broker | Iterable[str | Broker], first: Broker) -> list[Broker]:
    found: list[Broker] = []
    for entry in [given] if isinstance(given, str | Broker) else given:
        if isinstance(entry, Broker):
            found += [replace(entry, fallbacks=()), *entry.fallbacks]
            continue
        for text in _URL.findall(entry):
            own = _parse(text, "a fallback's")
            same_user = own.username in (None, first.username)
            found.append(
                replace(
                    own,
                    username=own.username or first.username,
                    password=own.password or (first.password if same_user else None),
                    ca=first.ca,
                    cert=first.cert,
                    key=first.key,
                    insecure=first.insecure,
                )
            )
    return found


def _joined(first: Broker, others: list[Broker]) -> Broker:
    """`first` with these fallbacks, each named once, and all of them checked."""
    brokers: dict[str, Broker] = {}
    any_encrypted = any(broker.encrypted for broker in (first, *others))
    for broker in (first, *others):
        if first.encrypted and not broker.encrypted:
            raise SettingsError(
                f"{first} is encrypted, but its fallback {broker} is not, and would get the "
                f"password and all messages in the clear: use {broker.scheme}s://"
            )
        if broker.password and not broker.username:
            raise SettingsError("a password needs a user: give --username or H2SYNC_USERNAME")
        if any_encrypted and not broker.encrypted:
            broker = replace(broker, ca=None, cert=None, key=None)
        broker.tls_context()
        brokers.setdefault(f"{broker}?{broker.query}", broker)
    first, *others = brokers.values()
    return replace(first, fallbacks=tuple(others))


def _read_password(path: _File) -> str | None:
    if not path:
        return None
    try:
        data = Path(path).read_bytes()
        wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return data.decode("utf-16" if wide else "utf-8-sig").strip("\r\n")
    except OSError as error:
        raise SettingsError(f"cannot read the password file {path}: {error.strerror}") from None
    except UnicodeError:
        raise SettingsError(f"the password file {path} is not UTF-8 text") from None
