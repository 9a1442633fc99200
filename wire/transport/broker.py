"""Where a broker is, and how to prove ourselves to it."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from h2sync.common.errors import SettingsError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_File = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Broker:
    """A broker's address and credentials. Neither `str` nor `repr` shows the password."""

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
    ) -> "Broker":
        """Read an mqtt, mqtts, ws or wss URL.

        What is not given comes from H2SYNC_BROKER, H2SYNC_USERNAME, H2SYNC_PASSWORD,
        H2SYNC_PASSWORD_FILE, H2SYNC_CA, H2SYNC_CERT and H2SYNC_KEY. `insecure` turns off the
        check of the broker's certificate.
        """
        if isinstance(url, Broker):
            return url
        text = _setting(url, "BROKER") or "mqtt://localhost"
        try:
            parts = urlsplit(text if "://" in text else f"mqtt://{text}")
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            # The library's message would quote a part of the URL, which may be the password.
            raise SettingsError(
                "the broker's URL has a bad host or port: write it as mqtt://host:1883"
            ) from None
        if parts.scheme not in _PORTS or not parts.hostname or port == 0:
            raise SettingsError(
                "the broker's URL must be mqtt://, mqtts://, ws:// or wss://, then a host"
            )
        if "@" in parts.path + parts.query + parts.fragment:
            # A part of the password would be taken for the address, and shown as that.
            raise SettingsError(
                "the broker's URL has /, ? or # before its @: give the password in H2SYNC_PASSWORD "
                "or with --password-file"
            )
        if password is None and parts.password is not None:
            password = unquote(parts.password)
        broker = cls(
            parts.scheme,
            parts.hostname,
            port or _PORTS[parts.scheme],
            parts.path if parts.scheme.startswith("ws") else "",
            _setting(username or unquote(parts.username or ""), "USERNAME"),
            password or _password(password_file),
            _setting(ca, "CA"),
            _setting(cert, "CERT"),
            _setting(key, "KEY"),
            insecure,
        )
        if broker.password and not broker.username:
            raise SettingsError("a password needs a user: give --username or H2SYNC_USERNAME")
        broker.tls_context()
        return broker

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"

    def tls_context(self) -> ssl.SSLContext | None:
        """The TLS settings, or None for a plain connection."""
        if self.scheme in ("mqtt", "ws"):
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


def _setting(given: _File, name: str) -> str | None:
    return os.fspath(given) if given else os.environ.get(f"H2SYNC_{name}") or None


def _password(file: _File) -> str | None:
    if not file and (password := _setting(None, "PASSWORD")):
        return password
    if not (path := _setting(file, "PASSWORD_FILE")):
        return None
    try:
        data = Path(path).read_bytes()
        wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
        return data.decode("utf-16" if wide else "utf-8-sig").strip("\r\n")
    except OSError as error:
        raise SettingsError(f"cannot read the password file {path}: {error.strerror}") from None
    except UnicodeError:
        raise SettingsError(f"the password file {path} is not UTF-8 text") from None
