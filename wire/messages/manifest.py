"""The coordinator's description of a whole run."""

from functools import cached_property
from typing import Any

import msgspec

from h2sync.common.laws import Goal, Law, check_goal, check_law

from .codec import Count, Message, Number, Positive, Record, Text, Token
from .links import REFERENCE, Link
from .plan import Member, Revision, Run, Segment, check_shapes
from .world import WORLD


class Change(Record, frozen=True, dict=True, omit_defaults=True):
    """One revision of the whole network. Each agent gets `revision` with its own part filled in.

    If `directed`, an edge goes from its sender to its receiver. The `leader` hears nobody, and
    the `pinned` agents hear the reference. `moves` holds each agent's changes of formation.

    Several agents that hear nobody are `leaders`, and `leader` is then None. `laws` and `goals`
    hold each distinct one once, and `law_of` and `goal_of` give an agent's index there. An agent
    with no part in the goal's error, such as a leader, has no entry.
    """

    revision: Revision
    agents: list[Token]
    edges: list[tuple[Token, Token, Number]]
    reason: Text
    certificate: dict[str, Any]
    directed: bool = False
    leader: Token | None = None
    pinned: list[tuple[Token, Positive]] = []
    moves: dict[Token, list[Segment]] = {}
    leaders: list[Token] = []
    laws: list[Law] = []
    law_of: dict[Token, Count] = {}
    goals: list[Goal] = []
    goal_of: dict[Token, Count] = {}

    def __post_init__(self) -> None:
        for indices, listed in ((self.law_of, self.laws), (self.goal_of, self.goals)):
            if max(indices.values(), default=-1) >= len(listed):
                raise ValueError("an agent's law or goal is not listed")

    @cached_property
    def all_leaders(self) -> list[str]:
        """The one leader, or the several, or none."""
        return self.leaders if self.leader is None else [self.leader]

    def law(self, agent: str) -> Law | None:
        """The agent's law, if it runs one."""
        return self.laws[self.law_of[agent]] if agent in self.law_of else None

    def goal(self, agent: str) -> Goal | None:
        """The agent's part of the goal's error, if it has one."""
        return self.goals[self.goal_of[agent]] if agent in self.goal_of else None

    @cached_property
    def links(self) -> list[Link]:
        """Every direction in which samples travel between agents, in the order of the edges."""
        found = []
        for one, other, weight in self.edges:
            found += [Link(one, other, weight), Link(other, one, weight)][: 2 - self.directed]
        return [link for link in found if link.receiver not in self.all_leaders]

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
            law=self.law(agent),
            has_laws=bool(self.laws),
            has_goal=bool(self.goals),
        )


class Manifest(Message, frozen=True):
    """The scenario in force, and all that the agents' plans are made from.

    `misses` holds the missed and the discarded samples of agents that have left, by id. The key ""
    has the sum over earlier memberships. `sent` has the samples that they sent, likewise.
    """

    binary = True
    run: Run
    scenario: dict[str, Any]
    members: dict[Token, Member]
    changes: list[Change]
    misses: dict[Token, tuple[Count, Count]] = {}
    sent: dict[Token, Count] | msgspec.UnsetType = msgspec.UNSET

    def __post_init__(self) -> None:
        if not self.changes:
            raise ValueError("there is no revision")
        if self.run.world and not self.members.keys() >= set(self.run.world.agents):
            raise ValueError("the world has an agent that is no member")
        for change in self.changes:
            ends = {end for edge in change.edges for end in edge[:2]}
            ends |= {agent for agent, _ in change.pinned} | change.moves.keys()
            ends |= {*change.leaders, *change.law_of, *change.goal_of}
            if not change.agents or not ends <= set(change.agents) <= self.members.keys():
                raise ValueError("an edge or a revision names an agent that is no member")
        revisions = [change.revision for change in self.changes]
        revisions += [each.revision_of(agent) for each in self.changes for agent in each.moves]
        check_shapes(self.run, self.members.values(), revisions)
        n, m, p = self.run.sizes
        for change in self.changes:
            for law in change.laws:
                check_law(law, n, p, m)
            for goal in change.goals:
                check_goal(goal, n, p, m)

    @property
    def latest(self) -> Change:
        """The newest revision, which may not have taken effect yet."""
        return self.changes[-1]

    @property
    def hosts(self) -> list[str]:
        """The members that are no agents: the world, if there is one."""
        return [WORLD] if self.run.world else []

    def revisions(self, agent: str) -> list[Revision]:
        """The revisions in one agent's plan, from when it last joined."""
        if agent in self.hosts:
            return [change.revision for change in self.changes]
        found: list[Revision] = []
        for change in self.changes:
            gone = bool(found) and found[-1].action == "leave"
            if agent in change.neighbours:
                own = change.revision_of(agent)
                found = [own] if gone else [*found, own]
            elif found and not gone:
                found.append(msgspec.structs.replace(change.revision, action="leave"))
        return found
