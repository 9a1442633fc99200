"""How agents reach a world, which holds all of their plants in one process."""

from .codec import Record, Token

WORLD = "world"
"""The id under which a world has its status, its plan and its checkpoint."""

GROUP = 32
"""So many agents get their outputs in one message, which spares the world most of its messages."""


class WorldPlan(Record, frozen=True, omit_defaults=True):
    """A run's world. `agents` are its rows. `digest` is that of a linear world, and else empty.

    Both directions use the sample message, with its calls. An agent's frame of step k is u(k − 1),
    d(k), and 1 if k is the run's last measurement or else 0. The world's frame of step k has, for
    each agent of one group, y(k) followed by x(k) if that is visible.
    """

    agents: list[Token]
    digest: Token = ""

    def groups(self) -> list[list[str]]:
        """The agents, by the message that has their outputs."""
        return [self.agents[start : start + GROUP] for start in range(0, len(self.agents), GROUP)]

    def place(self, agent: str) -> tuple[int, int]:
        """An agent's group, and its row there."""
        return divmod(self.agents.index(agent), GROUP)


def title(name: str, world: object) -> str:
    """A member in words. Only in a run with a `world` is that id no agent's."""
    return "the world" if world and name == WORLD else f"agent {name}"
