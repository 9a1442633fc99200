"""The coordinator's description of a whole run, and the result that ends it."""

from functools import cached_property
from typing import Any

import msgspec

from .codec import Count, Message, Number, Positive, Record, Text, Token, Vector
from .plan import Member, Revision, Run, check_shapes


class Change(Record, frozen=True, dict=True):
    """One revision of the whole network. Each agent gets `revision` with its own neighbours."""

    revision: Revision
    agents: list[Token]
    edges: list[tuple[Token, Token, Positive]]
    reason: Text
    certificate: dict[str, Any]

    @cached_property
    def neighbours(self) -> dict[str, list[tuple[str, float]]]:
        """Each agent's neighbours with their weights, in the order of the edges."""
        table: dict[str, list[tuple[str, float]]] = {agent: [] for agent in self.agents}
        for one, other, weight in self.edges:
            table[one].append((other, weight))
            table[other].append((one, weight))
        return table


class Manifest(Message, frozen=True):
    """The scenario in force, and all that the agents' plans are made from."""

    binary = True
    run: Run
    scenario: dict[str, Any]
    members: dict[Token, Member]
    changes: list[Change]

    def __post_init__(self) -> None:
        if not self.changes:
            raise ValueError("there is no revision")
        for change in self.changes:
            ends = {end for edge in change.edges for end in edge[:2]}
            if not change.agents or not ends <= set(change.agents) <= self.members.keys():
                raise ValueError("an edge or a revision names an agent that is no member")
        check_shapes(self.run, self.members.values(), [change.revision for change in self.changes])

    @property
    def latest(self) -> Change:
        """The newest revision, which may not have taken effect yet."""
        return self.changes[-1]

    def revisions(self, agent: str) -> list[Revision]:
        """The revisions in one agent's plan, from when it last joined."""
        found: list[Revision] = []
        for change in self.changes:
            gone = bool(found) and found[-1].action == "leave"
            if agent in change.neighbours:
                own = msgspec.structs.replace(change.revision, neighbours=change.neighbours[agent])
                found = [own] if gone else [*found, own]
            elif found and not gone:
                found.append(msgspec.structs.replace(change.revision, action="leave"))
        return found


class Result(Message, frozen=True):
    """How a run ended. `x`, `w` and `y` go from agent id to final vector.

    x is None for a plant with no visible state. `disagreement` is the largest distance of any
    entry of x − offset from the agents' mean; where a state is not visible it is taken on y.
    `absent` names agents that a realtime run ended without, and `caveats` says where the run
    departed from the model that the certificate covers.
    """

    run: Token
    steps: Count
    x: dict[str, Vector | None]
    w: dict[str, Vector]
    y: dict[str, Vector]
    disagreement: Number
    missed: Count
    rounds_per_second: Number
    absent: list[str] = []
    caveats: list[str] = []

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        table: dict[str, Any] = msgspec.to_builtins(self)
        return table
