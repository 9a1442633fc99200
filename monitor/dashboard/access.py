"""Who may use the dashboard."""

import ipaddress
import re
import secrets
from collections.abc import Iterable, Mapping

from h2sync.common.errors import SettingsError

_SHORTEST_TOKEN = 8
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::\d{1,5})?")


class AccessPolicy:
    """Judges requests to a server that listens on `address`, which `host` resolved to.

    Others can reach a server that is off loopback, or behind a proxy with a name in `allowed`.
    Such a server makes up a token if it is given none.
    """

    def __init__(self, host: str, address: str, token: str | None, allowed: Iterable[str]) -> None:
        if token is not None and (len(token) < _SHORTEST_TOKEN or not token.isprintable()):
            raise SettingsError(
                f"the dashboard's token must be one line of at least {_SHORTEST_TOKEN} characters"
            )
        names = set()
        for text in allowed:
            if (name := _host_name(text)) is None:
                raise SettingsError(
                    f"the allowed host {text!r} is no host name: write it like lab.example.org"
                )
            names.add(name)
        self._loopback = ipaddress.ip_address(address).is_loopback
        self._names = {"localhost", host.lower(), *names}
        exposed = bool(names) or not self._loopback
        self.token = token or (secrets.token_urlsafe(24) if exposed else None)

    def foreign(self, headers: Mapping[str, str]) -> str | None:
        """Why a request seems to come from another site, if it does."""
        host = headers.get("Host", "").lower()
        if not self._ours(_host_name(host)):
            return "This Host name is not allowed. If it is yours, name it with --allow-host."
        if origin := headers.get("Origin"):
            ours = origin.lower() in (f"http://{host}", f"https://{host}")
        else:
            # Following a link from elsewhere is harmless, as that site cannot read the page.
            followed = headers.get("Sec-Fetch-Dest") == "document"
            ours = followed or headers.get("Sec-Fetch-Site") not in ("cross-site", "same-site")
        return None if ours else "Requests from other origins are refused."

    def admits(self, token: str) -> bool:
        """Whether `token` is the right one, or none is needed."""
        offered = token.encode(errors="replace")
        return self.token is None or secrets.compare_digest(offered, self.token.encode())

    def _ours(self, name: str | None) -> bool:
        if name in self._names:
            return True
        try:
            # Another site can point its own name at this machine, but cannot own an address.
            return ipaddress.ip_address(name or "").is_loopback or not self._loopback
        except ValueError:
            return False


def _host_name(text: str) -> str | None:
    """The name without its port, which may differ from ours behind a forwarded port."""
    match = _HOST.fullmatch(text.lower())
    return (match[1] or match[2].rstrip(".")) if match else None
