"""From a network's description to its matrices, by way of a block diagram."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from h2sync.common.arrays import Array
from h2sync.common.laws import Goal, error_size

from ..solvers.linear_algebra import Indices, exponentials
from .controllers import COMMAND, H2, PlantSignals, Ports, Sum
from .description import Coupling, Fate, Link, Network
from .diagram import Diagram, Signal, places
from .loop import Loop


@dataclass(frozen=True, eq=False)
class Assembly:
    """A network's loop while every sample comes, and what changes when one does not.

    `links` are the places of those that may fail. Each has `fresh.width` rows of `term`, which is
    what it carries, and of `fresh.gap`, which is that less its stand-in. `fresh.into` says where a
    term goes.
    """

    fresh: Loop
    term: Any
    links: Indices

    def loop(self, misses: Array, fates: Indices) -> Loop:
        """The loop with these probabilities of a miss and these fates, both for every link."""
        fresh = self.fresh
        if not fresh.width:
            return fresh
        misses, fates = misses[self.links], fates[self.links]
        # Nothing stands in for ever: a link that always misses times out.
        absent = (fates == Fate.NOTHING) | (misses >= 1)
        misses = np.where(absent, 0.0, np.where(fates == Fate.STAND_IN, 1.0, misses))

        def by_link(values: Any) -> Any:
            return sparse.diags_array(np.repeat(values, fresh.width).astype(float))

        taken = by_link(misses) @ fresh.gap + by_link(absent) @ self.term
        matrix = fresh.matrix - fresh.into @ taken
        mean = Loop(matrix, fresh.states, fresh.costs, fresh.sampled)
        spread = np.sqrt(misses * (1 - misses))
        if not (random := np.flatnonzero(np.repeat(spread, fresh.width))).size:
            return mean
        into = (fresh.into @ by_link(spread))[:, random]
        return replace(mean, into=into, gap=fresh.gap[random], width=fresh.width)

    def towards(self, other: Self, share: float) -> Self:
        """The assembly that share of the way to another, which differs only in the plants' B."""
        ours, theirs = self.fresh, other.fresh
        fresh = replace(ours, matrix=ours.matrix + share * (theirs.matrix - ours.matrix))
        if ours.width:
            fresh = replace(fresh, into=ours.into + share * (theirs.into - ours.into))
        return replace(self, fresh=fresh)


def assemble(network: Network, most_states: int) -> Assembly:
    """The loop from all disturbances to z and the error. Raises `TooLargeError`."""
    drawing = _Drawing(network, most_states)
    if network.has_goal:
        costs = errors = drawing.goal_errors()
    else:
        costs, errors = drawing.pair_costs(), drawing.differences()
    return drawing.assembly(drawing.noise, costs, errors)


def assemble_steered(network: Network, most_states: int) -> Assembly:
    """The loop from the one leader's steering to the u of it, and then of each other node."""
    drawing, (leader,) = _Drawing(network, most_states), network.leaders
    inputs = [each.u for each in drawing.plants]
    inputs.insert(0, inputs.pop(leader))
    drawing.diagram.copy(inputs[0], steering := drawing.diagram.input(len(inputs[0])))
    return drawing.assembly([steering], inputs, [])


class _Drawing:
    """The diagram of a network's plants, controllers and links. States come node by node."""

    def __init__(self, network: Network, most_states: int) -> None:
        self.network, self.diagram = network, Diagram(most_states)
        self.noise: list[Signal] = []
        self.plants: list[PlantSignals] = []
        self._ports: list[Ports] = []
        self._rates: list[Signal] = []
        self._failing: list[tuple[int, Signal, Signal, Signal]] = []
        """Each link that may fail: its place, what is added to its term, its gap and its term."""
        self._draw_nodes()
        self._draw_motion(network.coupling)
        for place, link in enumerate(network.links):
            self._draw_link(place, link)

    def assembly(self, inputs: list[Signal], costs: list[Signal], errors: list[Signal]) -> Assembly:
        diagram, failing = self.diagram, self._failing
        nothing = diagram.signal(1).start
        solved, states = diagram.solved(), diagram.states
        rows, columns = solved[places([states, *costs, *errors])], places([states, *inputs])
        sampled = self.network.step is not None
        loop = Loop(rows[:, columns], len(states), sum(map(len, costs)), sampled)
        links = places([[place for place, *_ in failing]])
        if not failing:
            return Assembly(loop, None, links)
        width = max(len(term) for *_, term in failing)
        added, gaps, terms = (
            places([*signal, *[nothing] * (width - len(signal))] for signal in signals)
            for signals in zip(*(each[1:] for each in failing), strict=True)
        )
        loop = replace(loop, into=rows[:, added], gap=solved[gaps][:, columns], width=width)
        return Assembly(loop, solved[terms][:, columns], links)

    def _draw_nodes(self) -> None:
        diagram, network = self.diagram, self.network
        pooling = {link.receiver for k, link in enumerate(network.links) if not self._unpooled(k)}
        for index, node in enumerate(network.nodes):
            body, controller = node.body, node.controller
            if isinstance(controller, H2) and index not in pooling:
                controller = controller.by_link
            x, u = diagram.state(len(body.A)), diagram.signal(body.B.shape[1])
            y, rate = diagram.product(body.C1, x), diagram.product(body.A, x)
            diagram.add(rate, body.B, u, network.factor)
            self.plants.append(signals := PlantSignals(x, y, u))
            self._ports.append(ports := controller.draw(diagram, signals, network.delay))
            self._rates.append(rate)
            if not node.leads:
                d = diagram.input(body.E.shape[1])
                diagram.add(rate, body.E, d)
                diagram.add(y, body.D1, d)
                self.noise += d, ports.noise

    def _draw_motion(self, coupling: Coupling | None) -> None:
        """Coupled plants move as one, so they share one S. The reference is not among them."""
        diagram, network = self.diagram, self.network
        coupled = len(network.nodes) - network.has_reference if coupling else 0
        for index in range(coupled, len(network.nodes)):
            diagram.add(self.plants[index].x, network.nodes[index].body.S, self._rates[index])
        if coupling is None:
            return
        place = {node.name: index for index, node in enumerate(network.nodes)}
        laplacian = np.zeros((coupled, coupled))
        for sender, to, weight in coupling.links:
            laplacian[place[to], [place[to], place[sender]]] += weight, -weight
            diagram.add(self._rates[place[to]], coupling.K, self.plants[place[sender]].x, weight)
            diagram.add(self._rates[place[to]], coupling.K, self.plants[place[to]].x, -weight)
        A = linalg.block_diag(*(node.body.A for node in network.nodes[:coupled]))
        A = A - np.kron(laplacian, coupling.K)
        S = np.eye(len(A)) if network.step is None else exponentials(A, network.step)[1]
        rates, n = diagram.signal(len(A)), len(coupling.K)
        for index in range(coupled):
            diagram.copy(rates[index * n :][:n], self._rates[index])
            diagram.add(self.plants[index].x, S[index * n :][:n], rates)

    def _draw_link(self, place: int, link: Link) -> None:
        diagram, ports, channel = self.diagram, self._ports[link.receiver], link.channel
        if ports.sensed is not None:
            self._add_term(ports.sensed.total, ports.sensed, link, link.weight)
        if ports.linked is None:
            return
        may_fail = self.network.misses[place] or any(channel.pattern)
        if not (may_fail or channel.delay):
            self._add_term(ports.linked.total, ports.linked, link, link.weight)
            return
        sent, used = (diagram.signal(len(ports.linked.total)) for _ in range(2))
        self._add_term(sent, ports.linked, link, 1.0)
        term = self._late(sent, channel.delay)
        diagram.copy(used, term)
        if ports.predictor is None or not self._unpooled(place):
            diagram.copy(ports.linked.total, used, link.weight)
        if may_fail:
            added, gap = diagram.input(len(term)), diagram.signal(len(term))
            diagram.copy(used, added)
            diagram.copy(gap, term)
            if self._stands_in(place):
                self._subtract_stand_in(gap, used, place)
            self._failing.append((place, added, gap, term))

    def _stands_in(self, place: int) -> bool:
        """Whether the rule for a missing sample ever acts on this link."""
        pattern = self.network.links[place].channel.pattern
        return bool(self.network.misses[place]) or Fate.STAND_IN in pattern

    def _unpooled(self, place: int) -> bool:
        """Whether the link's own estimate is its share of the agent's."""
        return self.network.rule == "predict" and self._stands_in(place)

    def _late(self, source: Signal, steps: int) -> Signal:
        """A signal, and no state: the row of a state would be its change."""
        late = self.diagram.signal(len(source))
        self.diagram.copy(late, self.diagram.delayed(source, steps))
        return late

    def _add_term(self, target: Signal, wanted: Sum, link: Link, weight: float) -> None:
        """A part that a sample lacks is zero, as the input of a leader's integrators is."""
        diagram, sender = self.diagram, self.network.nodes[link.sender]
        ours, theirs = self._ports[link.receiver], self._ports[link.sender]
        for name, matrix in wanted.term.own.items():
            diagram.add(target, matrix, ours.sample[name], weight)
        offers = (ours if sender.computed else theirs).offers if sender.leads else {}
        for name, matrix in wanted.term.other.items():
            if name in offers:
                x, y, u = self.plants[link.sender]
                on_x, on_y, on_u = np.split(matrix @ offers[name], [-len(y) - len(u), -len(u)], 1)
                diagram.add(target, on_x * sender.body.visible, x, weight)
                diagram.add(target, on_y, y, weight)
                diagram.add(target, on_u, u, weight)
            elif name in theirs.sample:
                diagram.add(target, matrix, theirs.sample[name], weight)

    def _subtract_stand_in(self, gap: Signal, used: Signal, place: int) -> None:
        link = self.network.links[place]
        diagram, ports, rule = self.diagram, self._ports[link.receiver], self.network.rule
        if rule == "predict" and (predictor := ports.predictor) is not None:
            estimate = diagram.state(len(predictor.change))
            diagram.add(estimate, predictor.change, estimate)
            diagram.add(estimate, predictor.intake, used)
            diagram.copy(ports.estimate, estimate, link.weight)
            diagram.add(gap, predictor.guess, estimate, -1)
            returned = self._weights.get((link.receiver, link.sender), 0.0)
            diagram.add(gap, predictor.reaction, estimate, -returned)
            own = diagram.delayed(ports.sample[COMMAND], link.channel.delay)
            diagram.add(gap, predictor.own, own, -1)
        elif rule != "zero":
            diagram.copy(gap, diagram.delayed(used, 1), -1)

    @cached_property
    def _weights(self) -> Mapping[tuple[int, int], float]:
        return {(link.sender, link.receiver): link.weight for link in self.network.links}

    def differences(self) -> list[Signal]:
        """Each node's x less the first one's, or its y where the states do not compare."""
        diagram, network = self.diagram, self.network
        first, *others = (
            plant.x if network.visible else diagram.product(node.body.C1, plant.x)
            for node, plant in zip(network.nodes, self.plants, strict=True)
        )
        apart = [diagram.signal(len(first)) for _ in others]
        for difference, other in zip(apart, others, strict=True):
            diagram.copy(difference, other)
            diagram.copy(difference, first, -1)
        return apart

    def pair_costs(self) -> list[Signal]:
        """Rows whose squares add up to Σ a |z_i − z_j|² over the pairs."""
        diagram, network = self.diagram, self.network
        if not network.visible:
            return []
        rows, count = len(network.C2), len(network.nodes)
        size = rows * (1 + any(ports.effort for ports in self._ports))
        z = diagram.signal(size * count)
        for index, (plant, ports) in enumerate(zip(self.plants, self._ports, strict=True)):
            diagram.add(z[index * size :], network.C2, plant.x)
            diagram.add(z[index * size :], network.D2, plant.u)
            if ports.effort:
                diagram.add(z[index * size + rows :], network.D2, ports.effort)
        if len(network.pairs) > 3 * count:
            # Fewer rows have the same sum: a Cholesky factor of the pairs' Laplacian.
            linked = np.zeros((count, count))
            for a, b, weight in network.pairs:
                linked[a, b] = linked[b, a] = weight
            root = np.linalg.cholesky((np.diag(linked.sum(axis=1)) - linked)[1:, 1:]).T
            mix = np.column_stack([-root.sum(axis=1), root])
            return [diagram.product(np.kron(mix, np.eye(size)), z)]
        costs = [diagram.signal(size) for _ in network.pairs]
        for cost, (a, b, weight) in zip(costs, network.pairs, strict=True):
            diagram.copy(cost, z[a * size :][:size], weight**0.5)
            diagram.copy(cost, z[b * size :][:size], -(weight**0.5))
        return costs

    def goal_errors(self) -> list[Signal]:
        """The error of each agent that has a goal. It takes no delay, no loss and no noise."""
        diagram, network = self.diagram, self.network
        n, agents = network.C2.shape[1], len(network.nodes) - network.has_reference
        size = n + len(self.plants[0].y) + len(self.plants[0].u)
        own = [diagram.signal(size) for _ in network.nodes]
        diff, heard = ([diagram.signal(size) for _ in own] for _ in range(2))
        mean = diagram.signal(size)
        for s, node, plant in zip(own, network.nodes, self.plants, strict=True):
            if node.body.visible:
                diagram.copy(s, plant.x)
            diagram.add(s[n:], node.body.C1, plant.x)
            diagram.copy(s[-len(plant.u) :], plant.u)
        for s in own[:agents]:
            diagram.copy(mean, s, 1 / agents)
        for sender, to, weight, _ in network.links:
            diagram.copy(diff[to], own[to], weight)
            diagram.copy(diff[to], own[sender], -weight)
            diagram.copy(heard[to], own[sender], weight)
        leader = own[network.leaders[0]] if network.leaders else diagram.signal(size)
        errors, matrices = [], dict[int, list[Array]]()
        for index, node in enumerate(network.nodes):
            if (goal := node.goal) is not None:
                if id(goal) not in matrices:
                    matrices[id(goal)] = goal_matrices(goal, size)
                errors.append(error := diagram.signal(error_size(goal)))
                sources = own[index], diff[index], heard[index], mean, leader
                for matrix, source in zip(matrices[id(goal)], sources, strict=True):
                    diagram.add(error, matrix, source)
        return errors


def goal_matrices(goal: Goal, size: int) -> list[Array]:
    """Those on the own s, `diff`, `heard`, `mean` and `leader`, with zeros for the unused."""
    parts = goal.own, goal.diff, goal.heard, goal.mean, goal.leader
    return [np.array(rows) if rows else np.zeros((error_size(goal), size)) for rows in parts]
