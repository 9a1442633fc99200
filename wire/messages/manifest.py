"""The coordinator's description of a whole run."""

from functools import cached_property
from typing import Any

import msgspec

from .codec import Count, Message, Positive, Record, Text, Token
from .links import REFERENCE, Link
from .plan import Member, Revision, Run, Segment, check_shapes


class Change(Record, frozen=True, dict=True, omit_defaults=True):
    """One revision of the whole network. Each agent gets `revision` with its own part filled in.

    If `directed`, an edge goes from its sender to its receiver. The `leader` hears nobody, and
    the `pinned` agents hear the reference. `moves` holds each agent's changes of formation.
    """

    revision: Revision
    agents: list[Token]
    edges: list[tuple[Token, Token, Positive]]
    reason: Text
    certificate: dict[str, Any]
    directed: bool = False
    leader: Token | None = None
    pinned: list[tuple[Token, Positive]] = []
    moves: dict[Token, list[Segment]] = {}

    @cached_property
    def links(self) -> list[Link]:
        """Every direction in which samples travel between agents, in the order of the edges."""
        found = []
        for one, other, weight in self.edges:
            found += [Link(one, other, weight), Link(other, one, weight)][: 2 - self.directed]
        return [link for link in found if link.receiver != self.leader]

    @cached_property
    def neighbours(self) -> dict[str, list[tuple[str, float]]]:
        """Whom each agent hears, with the weights. The reference comes last."""
        table: dict[str, list[tuple[str, float]]] = {agent: [] for agent in self.agents}
        for link in self.links:
            table[link.receiver].append((link.sender, link.weight))
        for agent, weight in self.pinned:
            table[agent].append((REFERENCE, weight))
        return table

    @cached_property
    def listeners(self) -> dict[str, list[tuple[str, float]]]:
        """Who hears each agent, with the weights."""
        table: dict[str, list[tuple[str, float]]] = {agent: [] for agent in self.agents}
        for link in self.links:
            table[link.sender].append((link.receiver, link.weight))
        return table

    def revision_of(self, agent: str) -> Revision:
        """The revision as one agent gets it."""
        heard, listeners = self.neighbours[agent], self.listeners[agent]
        senders = [each for each in heard if not (self.pinned and each[0] == REFERENCE)]
        return msgspec.structs.replace(
            self.revision,
            neighbours=heard,
            listeners=None if dict(senders) == dict(listeners) else listeners,
            moves=self.moves.get(agent, []),
        )


class Manifest(Message, frozen=True):
    """The scenario in force, and all that the agents' plans are made from.

    `misses` holds the missed and the discarded samples of agents that have left, by id. The key ""
    has the sum over earlier memberships.
    """

    binary = True
    run: Run
    scenario: dict[str, Any]
    members: dict[Token, Member]
    changes: list[Change]
    misses: dict[Token, tuple[Count, Count]] = {}

    def __post_init__(self) -> None:
        if not self.changes:
            raise ValueError("there is no revision")
        for change in self.changes:
            ends = {end for edge in change.edges for end in edge[:2]}
            ends |= {agent for agent, _ in change.pinned} | change.moves.keys()
            if not change.agents or not ends <= set(change.agents) <= self.members.keys():
                raise ValueError("an edge or a revision names an agent that is no member")
        revisions = [change.revision for change in self.changes]
        revisions += [each.revision_of(agent) for each in self.changes for agent in each.moves]
        check_shapes(self.run, self.members.values(), revisions)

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
                own = change.revision_of(agent)
                found = [own] if gone else [*found, own]
            elif found and not gone:
                found.append(msgspec.structs.replace(change.revision, action="leave"))
        return found
