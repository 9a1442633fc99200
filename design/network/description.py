"""What a linear network is made of: nodes with their plants and controllers, and links."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from msgspec.structs import astuple

from h2sync.common.arrays import Array
from h2sync.common.laws import Goal

from ..limits import MAX_PERIOD
from ..model.connectivity import REFERENCE, laplacian_of, unreached
from ..model.edges import Edge
from ..model.fleet import Matrices
from ..model.graph import Graph
from ..model.integral import hold, with_integrators
from ..model.plant import Plant
from ..solvers.linear_algebra import root_parts
from .controllers import H2, Controller, Steered


@dataclass(frozen=True, eq=False)
class Body:
    """A plant that steps by x⁺ = x + S (A x + B u + E d), with y = C1 x + D1 d.

    It is `visible` if x means what the nominal plant's does, and `own` if it is not that plant.
    """

    A: Array
    B: Array
    C1: Array
    E: Array
    D1: Array
    S: Array
    visible: bool
    own: bool

    @classmethod
    def of(cls, plant: Plant, true: Matrices | None, step: float | None) -> Self:
        """An agent's own plant, or else the nominal one. In continuous time S is I."""
        own = true or Matrices.of(plant)
        S = np.eye(len(own.A)) if step is None else (true or plant).hold(step)[1]
        return cls(own.A, own.B, own.C1, own.E, own.D1, S, own.visible, own=true is not None)


@dataclass(frozen=True, eq=False)
class Node:
    """An agent, or the reference, which is only `computed`.

    One that `leads` hears nobody, and has no error and no disturbances.
    """

    name: str
    body: Body
    controller: Controller
    goal: Goal | None = None
    leads: bool = False
    computed: bool = False


class Fate(IntEnum):
    """What a link gives at one step of a pattern."""

    FRESH = 0
    STAND_IN = 1
    """The sample is missing, and the rule fills in."""
    NOTHING = 2
    """The link is not there, or has timed out."""


class Channel(NamedTuple):
    """How one direction of a link carries samples.

    A `loss` of None is the network's. `latency` is uniform between two times, in seconds. `delay`
    is in steps, on top of the network's. `pattern` repeats, by the step of the sample. It is empty
    if it is too long to list.
    """

    loss: float | None = None
    latency: tuple[float, float] | None = None
    delay: int = 0
    pattern: tuple[Fate, ...] = (Fate.FRESH,)

    @property
    def carries(self) -> bool:
        """Whether any sample ever comes."""
        return not self.pattern or Fate.FRESH in self.pattern


PERFECT = Channel(loss=0.0)


class Link(NamedTuple):
    """The ends are places among the nodes."""

    sender: int
    receiver: int
    weight: float
    channel: Channel = PERFECT


class Coupling(NamedTuple):
    """ẋ_i gains K Σ b_ij (x_j − x_i), over the links (j, i, b_ij)."""

    K: Array
    links: tuple[Edge, ...]


@dataclass(frozen=True, eq=False)
class Conditions:
    """All in which a network differs from nominal agents with the H2 controller and ideal links.

    The mappings are by agent, and `channels` by (sender, receiver).
    """

    loss: float = 0.0
    fleet: Mapping[str, Matrices] = field(default_factory=dict)
    controllers: Mapping[str, Controller] = field(default_factory=dict)
    goals: Mapping[str, Goal] = field(default_factory=dict)
    channels: Mapping[tuple[str, str], Channel] = field(default_factory=dict)
    coupling: Coupling | None = None
    patterns: tuple[str, ...] = ()
    """In words, what repeats in the channels."""

    def __bool__(self) -> bool:
        return any(vars(self).values())


@dataclass(frozen=True, eq=False)
class Network:
    """A whole network. A `step` of None is continuous time.

    Without goals, the cost weighs the differences of z = C2 x + D2 u over the `pairs`. `factor`
    scales every plant's B.
    """

    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    pairs: tuple[tuple[int, int, float], ...]
    C2: Array
    D2: Array
    step: float | None
    delay: int
    rule: str
    loss: float = 0.0
    coupling: Coupling | None = None
    factor: float = 1.0

    @classmethod
    def of(
        cls,
        plant: Plant,
        graph: Graph,
        conditions: Conditions,
        *,
        gains: tuple[Array, Array],
        drift: float,
        step: float | None,
        delay: int,
        rule: str,
    ) -> Self:
        """Agents for which `conditions` have no controller run the H2 one, with these gains."""
        model = with_integrators(plant, drift)
        S = np.eye(len(model.A)) if step is None else hold(model, step)
        h2, steered = H2(model, S, *gains, drift, step), Steered()
        true_plants = {id(true): true for true in (None, *conditions.fleet.values())}
        bodies = {key: Body.of(plant, true, step) for key, true in true_plants.items()}
        hearing = {receiver for _, receiver, _ in graph.node_links}
        nodes = tuple(
            Node(
                name,
                bodies[id(conditions.fleet.get(name))],
                conditions.controllers.get(name, h2 if name in hearing else steered),
                conditions.goals.get(name) if name in hearing else None,
                leads=name not in hearing,
                computed=bool(graph.pinned) and name == REFERENCE,
            )
            for name in graph.nodes
        )
        place, plain = {name: index for index, name in enumerate(graph.nodes)}, Channel()
        # The agents compute the reference's samples themselves, so none is lost or late.
        channels = {**conditions.channels, **{(REFERENCE, to): PERFECT for to, _ in graph.pinned}}
        return cls(
            nodes=nodes,
            links=tuple(
                Link(place[sender], place[to], weight, channels.get((sender, to), plain))
                for sender, to, weight in graph.node_links
            ),
            pairs=tuple((place[a], place[b], weight) for a, b, weight in graph.pairs),
            C2=plant.C2,
            D2=plant.D2,
            step=step,
            delay=delay,
            rule=rule,
            loss=conditions.loss,
            coupling=conditions.coupling,
        )

    @cached_property
    def has_goal(self) -> bool:
        return any(node.goal is not None for node in self.nodes)

    @cached_property
    def visible(self) -> bool:
        """Whether every agent has the nominal plant's states."""
        return all(node.body.visible for node in self.nodes)

    @property
    def unlike(self) -> bool:
        """Whether some agent has a plant of its own."""
        return any(node.body.own for node in self.nodes)

    @property
    def has_cost(self) -> bool:
        return self.has_goal or self.visible

    @cached_property
    def leaders(self) -> list[int]:
        return [index for index, node in enumerate(self.nodes) if node.leads]

    @cached_property
    def has_reference(self) -> bool:
        return self.nodes[-1].computed

    @cached_property
    def runs_protocol(self) -> bool:
        """Whether every agent that hears another has the H2 controller."""
        return all(node.leads or isinstance(node.controller, H2) for node in self.nodes)

    @property
    def rules(self) -> tuple[str, ...]:
        """The rules for a missing sample that differ here. Only the H2 controller can predict."""
        predicts = any(isinstance(node.controller, H2) for node in self.nodes)
        return ("predict",) * predicts + ("hold", "zero")

    @cached_property
    def has_latency(self) -> bool:
        return any(link.channel.latency for link in self.links)

    @cached_property
    def misses(self) -> Array:
        """For each link, the probability that a sample is lost or late."""
        return np.array([self._miss(link) for link in self.links])

    @property
    def random(self) -> bool:
        """Whether chance has a part."""
        return bool(np.any((self.misses > 0) & (self.misses < 1)))

    @cached_property
    def period(self) -> int:
        """The steps after which all patterns repeat, or 0 if they are too many."""
        period = math.lcm(*{len(link.channel.pattern) for link in self.links})
        return period if period <= MAX_PERIOD else 0

    @cached_property
    def lacks_states(self) -> bool:
        """Whether a goal takes x, though some plants have other states than the nominal one."""
        goals = {id(node.goal): node.goal for node in self.nodes if node.goal}
        matrices = (rows for goal in goals.values() for rows in astuple(goal) if rows)
        states = self.C2.shape[1]
        return not self.visible and any(np.array(rows)[:, :states].any() for rows in matrices)

    def _miss(self, link: Link) -> float:
        channel = link.channel
        loss = self.loss if channel.loss is None else channel.loss
        if channel.latency is None or self.step is None:
            return loss
        steps = self.delay + channel.delay + (not self.nodes[link.receiver].controller.same_step)
        (low, high), deadline = channel.latency, steps * self.step
        if high <= deadline * (1 + 1e-9):
            return loss
        late = 1.0 if low >= deadline else (high - deadline) / (high - low)
        return 1 - (1 - loss) * (1 - late)

    @cached_property
    def has_patterns(self) -> bool:
        """Whether some link has a delay of its own, or is ever off or silent by plan."""
        return any(link.channel.delay or any(link.channel.pattern) for link in self.links)

    def cut_off(self) -> list[str]:
        """The agents that links which never carry a sample part from the leaders, or the rest."""
        live = [link for link in self.links if link.channel.carries]
        if len(live) == len(self.links):
            return []
        names = [node.name for node in self.nodes]
        laplacian = laplacian_of(names, [(names[a], names[b], 1.0) for a, b, *_ in live])
        heads = self.leaders or max(root_parts(laplacian), key=len)[:1]
        lost = set.intersection(*(set(unreached(names, laplacian, names[each])) for each in heads))
        return [name for name in names if name in lost]

    def on_ideal_links(self) -> Self:
        links = tuple(link._replace(channel=PERFECT) for link in self.links)
        return replace(self, links=links, loss=0.0)

    def without_patterns(self) -> Self:
        """The network in which a link that ever carries a sample always does."""

        def steady(channel: Channel) -> Channel:
            return channel._replace(pattern=(Fate.FRESH if channel.carries else Fate.NOTHING,))

        links = tuple(link._replace(channel=steady(link.channel)) for link in self.links)
        return replace(self, links=links)

    def without_loss(self) -> Self:
        """The network in which no sample is lost or late. Delays and patterns stay."""
        if not self.misses.any():
            return self
        links = tuple(
            link._replace(channel=link.channel._replace(loss=0.0, latency=None))
            for link in self.links
        )
        return replace(self, links=links, loss=0.0)
