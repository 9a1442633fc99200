"""What a deployment remembers, so that deploying again locks nobody out."""

import ipaddress
import re
from collections.abc import Sequence
from typing import Annotated, Self

import msgspec

from h2sync.common.errors import SettingsError
from h2sync.common.wording import listing
from h2sync.scenario import Scenario
from h2sync.wire.messages.topics import ALL

from .folder import Folder

_FILE = "deployment.json"
_LABEL = r"[a-z0-9_]([a-z0-9_-]*[a-z0-9_])?"
_User = Annotated[str, msgspec.Meta(pattern=r"^[a-z0-9_-]+\Z")]


class Choices(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The options of the last deployment, and the ACL that it wrote."""

    hosts: list[str] = []
    port: int = 8883
    remote: list[str] = []
    devices: list[str] = []
    grants: dict[_User, list[str]] = {}

    @classmethod
    def read(cls, folder: Folder) -> Self:
        """The choices made in `folder`, which must be a deployment, empty, or not there yet."""
        if data := folder.read(_FILE):
            try:
                return msgspec.json.decode(data, type=cls)
            except ValueError:
                raise folder.damaged(_FILE) from None
        if folder.path.exists() and any(folder.path.iterdir()):
            raise SettingsError(
                f"{folder.path} holds other files, and no {_FILE}: give --out a new or empty folder"
            )
        return cls()

    def save(self, folder: Folder) -> None:
        """Write what `read` reads."""
        folder.write(_FILE, msgspec.json.format(msgspec.json.encode(self)) + b"\n")

    def changed(
        self,
        scenario: Scenario,
        hosts: Sequence[str],
        port: int | None,
        remote: Sequence[str],
        devices: Sequence[str],
    ) -> Self:
        """A copy with the options that are given. An empty name stands for an empty list."""
        for option, names in (("--remote", remote), ("--device", devices)):
            if unknown := [name for name in names if name not in ("", ALL, *scenario.agents)]:
                known = listing(list(scenario.agents), "agent")
                raise SettingsError(f"{option}: there is no agent {unknown[0]!r}, only {known}")
        return msgspec.structs.replace(
            self,
            hosts=[_check_host(host) for host in hosts or self.hosts if host],
            port=port or self.port,
            remote=[name for name in remote or self.remote if name],
            devices=[name for name in devices or self.devices if name],
        )


def _check_host(host: str) -> str:
    """A host's name or address as a certificate spells it."""
    try:
        address = ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        try:
            name = host.lower().removesuffix(".").encode("idna").decode()
        except UnicodeError:
            name = ""
        if re.fullmatch(rf"({_LABEL}\.)*(?!\d+$){_LABEL}", name) and len(name) <= 253:
            return name
    else:
        if not address.is_unspecified and "%" not in host:
            return str(address)
    raise SettingsError(
        f"--host {host!r} is not a name or an address by which others can reach the broker: "
        "give one such as broker.example.org, with no scheme and no port"
    )
