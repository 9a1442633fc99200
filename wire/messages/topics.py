"""The topic tree, and the names that may stand in it."""

import os
from dataclasses import dataclass

from h2sync.common.errors import MessageError

ALL = "all"
_LONGEST_NAME = 64


def check_name(name: str, what: str = "agent id") -> str:
    """Return `name` if it can be one level of a topic, and raise `MessageError` if not."""
    if not name:
        problem = "is empty"
    elif len(name) > _LONGEST_NAME:
        problem = f"is longer than {_LONGEST_NAME} characters"
    elif reserved := [character for character in "/+#" if character in name]:
        problem = f"holds {reserved[0]!r}, which has a meaning in MQTT topics"
    elif not name.isprintable():
        problem = "holds a character that cannot be printed"
    elif name != name.strip():
        problem = "begins or ends with a space"
    elif name == ALL and what == "agent id":
        problem = "is reserved, because disturb/all reaches every agent"
    else:
        return name
    raise MessageError(f"{what} {name[:80]!r} {problem}: choose another")


def chosen_network(given: str | None) -> str:
    """The network that was named, or else that of H2SYNC_NETWORK, or else the demo's."""
    return given or os.environ.get("H2SYNC_NETWORK") or "demo"


@dataclass(frozen=True)
class Topics:
    """The topics of one network. Pass "+" as the agent to get a filter for all agents."""

    network: str

    def __post_init__(self) -> None:
        check_name(self.network, "network name")

    def of(self, kind: str, agent: str | None = None) -> str:
        """The topic `h2sync/<network>/<kind>`, or that of one agent below it."""
        topic = f"h2sync/{self.network}/{kind}"
        return topic if agent is None else f"{topic}/{agent}"

    def world_input(self, agent: str) -> str:
        """Where an agent sends its input to the world."""
        return self.of("world", f"input/{agent}")

    def world_output(self, group: int | str) -> str:
        """Where the world sends the outputs of a group of agents."""
        return self.of("world", f"output/{group}")

    def split(self, topic: str) -> tuple[str, str]:
        """The kind and the agent of one of this network's topics. The agent may be empty."""
        kind, _, agent = topic.removeprefix(f"h2sync/{self.network}/").partition("/")
        return kind, agent
