"""Writing a secured deployment of a scenario, or bringing one up to date."""

import hashlib
import ipaddress
import json
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Self

import msgspec
from msgspec.structs import replace

from h2sync.common.errors import SettingsError
from h2sync.common.wording import listing
from h2sync.scenario import AgentSettings, Scenario
from h2sync.wire import Broker
from h2sync.wire.messages.topics import ALL
from h2sync.wire.messages.world import WORLD

from .accounts import HEALTH, acl_file, needed_grants, password_file, surplus, user_of
from .folder import Folder
from .templates import compose_file, dockerfile, mosquitto_file
from .wheel import own_constraints, own_wheel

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


_LOCAL_NAMES = ("broker", "localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class Deployment:
    """What was written.

    `broker` is the address for other machines, and `public` whether they can reach it. `agents`
    and `devices` go from agent id to user. The agents in `remote` are not in the Compose file.
    `created` are the users with a new password, and `kept` those who still have rights that the
    scenario does not need.
    """

    broker: Broker
    public: bool
    wheel: str
    agents: dict[str, str]
    devices: dict[str, str]
    remote: list[str]
    first: bool
    created: list[str]
    kept: list[str]


def write_deployment(
    scenario: Scenario,
    path: Path,
    *,
    hosts: Sequence[str] = (),
    port: int | None = None,
    remote: Sequence[str] = (),
    devices: Sequence[str] = (),
    prune: bool = False,
) -> Deployment:
    """Write or update the deployment in `path`. An option that is not given stays as it was.

    Rights are only added, unless `prune` is set: until `apply` has taken effect, the run still
    needs the links and the agents that the new scenario drops.
    """
    try:
        folder = Folder(path)
        choices = Choices.read(folder).changed(scenario, hosts, port, remote, devices)
        return _write(scenario, folder, choices, prune)
    except OSError as error:
        raise SettingsError(
            f"cannot write the deployment: {error.filename or path}: {error.strerror}"
        ) from None


def _write(scenario: Scenario, folder: Folder, choices: Choices, prune: bool) -> Deployment:
    # Every local run imports this package, and none of them needs cryptography.
    from .certificates import certify

    remote, devices = [], []
    for agent, settings in scenario.agents.items():
        # The image holds neither a user's code nor their files.
        if own_parts(settings) or {agent, ALL} & set(choices.remote):
            remote.append(agent)
        if (settings.plant or {}).get("use") == "device" or {agent, ALL} & set(choices.devices):
            devices.append(agent)
    needed = needed_grants(scenario, devices)
    kept = {} if prune else surplus(choices.grants, needed)
    grants = {user: [*needed.get(user, ()), *kept.get(user, ())] for user in needed | kept}

    if first := not choices.grants:
        # From here on the folder is a deployment, which an interrupted command can finish.
        choices.save(folder)
        folder.write(".gitignore", "# This folder holds secrets.\n*\n")
    authority = certify(folder, list(dict.fromkeys([*choices.hosts, *_LOCAL_NAMES])))
    passwords, created = _write_credentials(folder, list(grants), authority)
    for user in choices.grants.keys() - grants.keys():
        for name in ("password", "ca.crt"):
            folder.remove(f"members/{user}/{name}")
    folder.write("members/coordinator/scenario.json", _coordinators_scenario(scenario))
    folder.write("broker/passwords", password_file(passwords))
    folder.write("broker/acl", acl_file(needed, kept))
    folder.write("broker/mosquitto.conf", mosquitto_file(choices.port))
    folder.write("broker/container.conf", mosquitto_file(choices.port, contained=True))
    replace(choices, grants=grants).save(folder)

    wheel, tag = _write_image(folder)
    elsewhere, public = set(remote), bool(choices.hosts)
    local = [agent for agent in scenario.agents if agent not in elsewhere]
    # Only the linear world is data, which the image can run.
    contained = scenario.world is not None and scenario.world.coupling is not None
    if contained:
        folder.write(f"members/{WORLD}/scenario.json", _coordinators_scenario(scenario))
    compose = compose_file(
        scenario.name, local, choices.port, folder.owner, tag, public=public, world=contained
    )
    folder.write("docker-compose.yml", compose)
    return Deployment(
        broker=Broker("mqtts", choices.hosts[0] if public else "localhost", choices.port),
        public=public,
        wheel=wheel,
        agents={agent: user_of("agent", agent) for agent in scenario.agents},
        devices={agent: user_of("device", agent) for agent in devices},
        remote=remote,
        first=first,
        created=created,
        kept=list(kept),
    )


def own_parts(settings: AgentSettings) -> list[str]:
    """Which of "plant" and "controller" an agent has of its own."""
    return [part for part in ("plant", "controller") if getattr(settings, part) is not None]


def _coordinators_scenario(scenario: Scenario) -> str:
    """All in one file. It names own controllers and a world, so that others must bring them."""
    table = scenario.to_dict()
    for agent, settings in scenario.agents.items():
        if settings.controller is not None:
            table["agents"][agent]["controller"] = {"use": str(settings.controller.get("use"))}
    if scenario.world is not None:
        table.setdefault("world", {"use": str(scenario.world.table.get("use"))})
    return json.dumps(table, indent=1)


def _write_image(folder: Folder) -> tuple[str, str]:
    """Return the wheel's name, and a tag that changes with the image, so that Compose builds it."""
    wheel, content = own_wheel()
    files = {
        wheel: content,
        "constraints.txt": own_constraints().encode(),
        "Dockerfile": dockerfile(wheel).encode(),
    }
    for name, data in files.items():
        folder.write(f"image/{name}", data)
    return wheel, hashlib.sha256(b"".join(files.values())).hexdigest()[:12]


def _write_credentials(
    folder: Folder, users: list[str], authority: bytes
) -> tuple[dict[str, str], list[str]]:
    """Return every user's password, and the users whose password is new."""
    passwords, created = {}, []
    for user in users:
        home = "broker" if user == HEALTH else f"members/{user}"
        name = f"{home}/{'health-password' if user == HEALTH else 'password'}"
        passwords[user], new = _secret(folder, name)
        folder.write(f"{home}/ca.crt", authority)
        if new and user != HEALTH:
            created.append(user)
    folder.write("broker/mosquitto_sub", f"-u {HEALTH}\n-P {passwords[HEALTH]}\n")
    _secret(folder, "members/operator/dashboard-token")
    return passwords, created


def _secret(folder: Folder, name: str) -> tuple[str, bool]:
    try:
        if known := folder.read(name).decode("utf-8-sig").strip("\r\n"):
            return known, False
    except UnicodeError:
        raise SettingsError(f"{folder.path / name} is not UTF-8 text: mend or delete it") from None
    secret = secrets.token_hex(20)
    folder.write(name, secret + "\n")
    return secret, True
