"""Who may connect to a deployment's broker, and which topics each may read and write."""

import base64
import hashlib
import re
import secrets
from collections.abc import Collection, Iterable, Mapping

from h2sync.agents.plants.device import device_topics
from h2sync.scenario import Scenario
from h2sync.wire.messages.topics import ALL, Topics
from h2sync.wire.messages.world import GROUP, WORLD

Grants = dict[str, list[str]]
"""Each user's lines of the ACL, such as "read h2sync/demo/sample/2"."""

HEALTH = "health"
"""The user of the broker's health check, who may connect and nothing more."""

_ROUNDS = 101  # Mosquitto's own figure. The passwords are random, so more would add nothing.


def user_of(role: str, agent: str) -> str:
    """The name of an agent's or a device's user, folder and Compose service.

    All three allow fewer characters than an id, and some file systems ignore case. An id that is
    not plain gets a digest after "_", which no plain id holds, so no two ids share a name.
    """
    plain = "-".join(re.findall("[a-z0-9]+", agent.lower()))[:32].rstrip("-")
    if plain == agent:
        return f"{role}-{plain}"
    return f"{role}-{plain or 'id'}_{hashlib.sha256(agent.encode()).hexdigest()[:12]}"


def needed_grants(scenario: Scenario, devices: Collection[str]) -> Grants:
    """The least that a run of `scenario` needs. `devices` are the agents that have one."""
    topics = Topics(scenario.name)

    def allow(access: str, kinds: str, agent: str | None = None) -> list[str]:
        return [f"{access} {topics.of(kind, agent)}" for kind in kinds.split()]

    def probe(user: str) -> list[str]:
        return [*allow("write", "probe", user), *allow("read", "probe", user)]

    def member(user: str) -> list[str]:
        return [*allow("write", "meet"), *allow("read", "meet"), *probe(user)]

    watching = allow("read", "coordinator manifest reply result log meet halt")
    watching += allow("read", "status telemetry event", "+")
    grants = {
        HEALTH: [],
        "coordinator": [
            *allow("write", "coordinator manifest reply result log"),
            *allow("write", "plan ack", "+"),
            *allow("read", "coordinator manifest command steer goto halt"),
            *allow("read", "status checkpoint", "+"),
            *member("coordinator"),
        ],
        "operator": [
            *allow("write", "command steer goto halt"),
            *allow("write", "disturb", "+"),
            *watching,
            *probe("operator"),
        ],
        "monitor": watching,
    }
    for agent in scenario.agents:
        grants[user_of("agent", agent)] = [
            *allow("write", "sample call status telemetry checkpoint event", agent),
            *allow("write", "device", f"{agent}/u"),
            *allow("read", "coordinator"),
            *allow("read", "plan ack disturb status", agent),
            *allow("read", "disturb", ALL),
            # One line for the halt and for the agent's test of it, so that the test tells.
            *allow("read", "halt", "#"),
            *allow("write", "halt", f"check/{agent}"),
            *allow("read", "device", f"{agent}/y"),
            *member(user_of("agent", agent)),
        ]
    links = {(sender, receiver): None for sender, receiver, _ in scenario.graph.links}
    for sender, receiver in links:
        grants[user_of("agent", receiver)] += allow("read", "sample", sender)
        # A receiver asks for lost samples with its own, unless the sender may not hear those.
        if (receiver, sender) not in links:
            grants[user_of("agent", sender)] += allow("read", "call", receiver)
    if scenario.world is not None:
        grants[WORLD] = [
            *allow("write", "status checkpoint", WORLD),
            *allow("read", "coordinator"),
            *allow("read", "plan ack status", WORLD),
            *allow("read", "halt", "#"),
            *allow("write", "halt", f"check/{WORLD}"),
            *_rights([topics.world_input("+")], [topics.world_output("+")]),
            *member(WORLD),
        ]
        for row, agent in enumerate(scenario.agents):
            rights = _rights([topics.world_output(row // GROUP)], [topics.world_input(agent)])
            grants[user_of("agent", agent)] += rights
    for agent in devices:
        plant = scenario.agents[agent].plant or {}
        heard, driven = device_topics(plant if plant.get("use") == "device" else {}, topics, agent)
        grants[user_of("agent", agent)] += _rights(heard, driven)
        grants[user_of("device", agent)] = _rights(driven, heard)
    return {user: list(dict.fromkeys(lines)) for user, lines in grants.items()}


def _rights(read: Iterable[str], written: Iterable[str]) -> list[str]:
    return [*(f"write {topic}" for topic in written), *(f"read {topic}" for topic in read)]


def surplus(earlier: Grants, needed: Grants) -> Grants:
    """The users and the lines of `earlier` that are not in `needed`."""
    extra = {}
    for user, lines in earlier.items():
        wanted = set(needed.get(user, ()))
        if left := [line for line in lines if line not in wanted]:
            extra[user] = left
    return extra


def acl_file(needed: Grants, kept: Grants) -> str:
    """Mosquitto's ACL. A topic runs to the end of its line, and no name holds a line break."""
    lines = ["# Written by `h2sync deploy`. What is not listed here is denied."]
    for user in needed | kept:
        lines += ["", f"user {user}", *_topics(needed.get(user, ()))]
        if user in kept:
            lines += ["# From an earlier scenario, until --prune:", *_topics(kept[user])]
    return "\n".join(lines) + "\n"


def password_file(passwords: Mapping[str, str]) -> str:
    """What `mosquitto_passwd` would write, which need not be installed."""
    lines = []
    for user, password in passwords.items():
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
        encoded = "$".join(base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{user}:$7${_ROUNDS}${encoded}\n")
    return "".join(lines)


def _topics(lines: Iterable[str]) -> list[str]:
    return [f"topic {line}" for line in lines]
