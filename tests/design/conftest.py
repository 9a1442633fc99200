"""The paper's example, random problems, and whole-network calculations to check the modal ones."""

from collections import defaultdict
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, signal

from h2sync.design import Graph, Options, Plant


@pytest.fixture
def paper():
    return Plant.from_matrices(
        A=[[-2, 2], [-1, 1]],
        B=[[0], [1]],
        C1=[[1, 0]],
        E=[[0, 0], [0.5, 0]],
        D1=[[0, 1]],
        C2=[[0, 1], [0, 0]],
        D2=[[0], [1]],
    )


@pytest.fixture
def ring():
    return Graph.family("cycle", 6)


@pytest.fixture
def problem(seed):
    """A random plant with both cross terms, often unstable, and a random weighted graph."""
    random = np.random.default_rng(seed)
    draw = random.standard_normal
    states, inputs, outputs = random.integers(1, [5, 4, 4])
    channels, rows = outputs + random.integers(3), inputs + random.integers(3)
    plant = Plant.from_matrices(
        draw((states, states)) - 0.5 * np.eye(states),
        draw((states, inputs)),
        draw((outputs, states)),
        E=draw((states, channels)),
        D1=draw((outputs, channels)),
        C2=draw((rows, states)),
        D2=draw((rows, inputs)),
    )
    agents = int(random.integers(2, 8))
    shape = nx.compose(nx.path_graph(agents), nx.gnp_random_graph(agents, 0.4, seed=seed))
    return plant, Graph.from_edges((*edge, random.uniform(0.3, 2)) for edge in shape.edges)


class WholeNetwork:
    """The protocol written with Kronecker products and the incidence matrix, with no modes."""

    def __init__(self, plant, graph, F, G):
        incidence = np.zeros((len(graph.edges), len(graph.agents)))
        for row, (first, second, weight) in enumerate(graph.edges):
            incidence[row, graph.agents.index(first)] = weight**0.5
            incidence[row, graph.agents.index(second)] = -(weight**0.5)
        # The agents' mean is invisible in the edge outputs, and need not be stable.
        basis = linalg.null_space(np.ones((1, len(graph.agents))))
        incidence = incidence @ basis
        L, one = incidence.T @ incidence, np.eye(len(graph.agents) - 1)
        zero = np.zeros((len(one) * len(plant.A),) * 2)
        self.plant, self.copies = plant, np.eye(2 * len(one))
        self.correction = np.block(
            [[zero, zero], [np.kron(L, G @ plant.C1), -np.kron(one, G @ plant.C1)]]
        )
        self.B = np.vstack([np.kron(one, plant.B), np.kron(L, plant.B)])
        self.E = np.vstack([np.kron(one, plant.E), np.kron(L, G @ plant.D1)])
        self.F = np.kron([[0, 1]], np.kron(one, F))
        self.C = np.kron([[1, 0]], np.kron(incidence, plant.C2))
        self.D = np.kron(incidence, plant.D2)

    def cost(self):
        A = np.kron(self.copies, self.plant.A) + self.correction + self.B @ self.F
        assert np.linalg.eigvals(A).real.max() < 0
        C = self.C + self.D @ self.F
        return np.trace(self.E.T @ linalg.solve_continuous_lyapunov(A.T, -C.T @ C) @ self.E)

    def sampled(self, step, delay):
        one = np.eye(len(self.plant.A))
        held = signal.cont2discrete((self.plant.A, one, one, 0 * one), step)
        Phi, S = np.kron(self.copies, held[0]), np.kron(self.copies, held[1])
        inputs, states = self.F.shape
        size = states + inputs * delay
        now = np.eye(states, size)
        queue = np.vstack([self.F @ now, np.eye(size)[states:]])
        u = queue[-inputs:]
        A = np.vstack([(Phi + S @ self.correction) @ now + S @ self.B @ u, queue[:-inputs]])
        return A, now.T @ S @ self.E, self.C @ now + self.D @ u

    def stable(self, step, delay):
        return np.abs(np.linalg.eigvals(self.sampled(step, delay)[0])).max() < 1

    def sampled_cost(self, step, delay):
        A, E, C = self.sampled(step, delay)
        return np.trace(C @ linalg.solve_discrete_lyapunov(A, E @ E.T) @ C.T) / step


@pytest.fixture
def cart():
    return Plant.from_matrices([[0, 1], [0, 0]], [0, 1], [1, 0])


@pytest.fixture
def car():
    A, C1 = [[0, 1, 0], [0, 0, 1], [0, 0, -4]], [[1, 0, 0], [0, 1, 0]]
    weights = {"E": [0, 1, 0], "sensor_noise": 0.01, "state_weight": [4, 4, 0]}
    return Plant.from_matrices(A, [0, 0, 4], C1, **weights)


@pytest.fixture
def car_gains():
    return Options(F=[-2, -3, -0.6], G=[[1, 1], [1, 10], [0, 0]])


@pytest.fixture
def one_way(problem, seed):
    """The random plant on a random graph: leaderless, with a leader or pinned, by turns."""
    random = np.random.default_rng(seed)
    agents = int(random.integers(3, 6))
    shape = nx.gnp_random_graph(agents, 0.25, seed=seed, directed=True)
    (nx.add_path if seed % 2 else nx.add_cycle)(shape, range(agents))
    lead = [{}, {"leader": 0}, {"pinned": {0: 1.5, 2: 0.5}}][seed % 3]
    edges = [(*edge, random.uniform(0.3, 2)) for edge in shape.edges]
    order = random.permutation(agents)
    return problem[0], Graph.from_edges(edges, order, directed=True, **lead)


class ByHand:
    """The protocol agent by agent and link by link. Its matrices are read off its responses.

    A step of None gives the derivative. Whom all follow stays at zero; without anyone to follow,
    the agents' mean is taken out, which suits identical agents only.
    """

    def __init__(self, design, step=None, delay=0, rule="zero", fleet=None):
        self.design, self.h, self.delay, self.rule = design, step, delay, rule
        graph, plant, self.fleet = design.graph, design.plant, fleet or {}
        self.a = {(to, sender): weight for sender, to, weight in graph.links}
        self.a |= {(agent, "reference"): weight for agent, weight in graph.pinned}
        self.agents = [agent for agent in graph.agents if agent != graph.leader]
        self.led = bool(graph.leader or graph.pinned)
        (self.m, self.n), self.p = design.F.shape, len(plant.C1)
        self.q = plant.E.shape[1] + design.integral * plant.B.shape[1]
        self.sizes = {("x", i): self.n for i in self.agents}
        self.sizes |= {("e", link): self.n for link in self.a}
        self.sizes |= {(k, i): self.m for k in range(delay) for i in self.agents}
        self.sizes |= {("held", link): self.p + self.m for link in self.a if rule == "hold"}
        self.S = {i: self._hold(self._true(i).A) for i in [*self.agents, None]}

    def _true(self, agent):
        return replace(self.design.plant, **self.fleet.get(agent, {}))

    def _hold(self, A):
        one = np.eye(len(A))
        return signal.cont2discrete((A, one, one, 0 * one), self.h)[1] if self.h else one

    def _move(self, agent, x, u, d, extra=0):
        """The change of x, or of (x, μ). `extra` is an observer's correction."""
        true, S, extra = self.plants[agent], self.S[agent], extra + np.zeros(self.n)
        (n, m), q = true.B.shape, true.E.shape[1]
        mu = x[n:] if self.design.integral else 0
        moved = S @ (true.A @ x[:n] + true.B @ (u[:m] + mu) + true.E @ d[:q] + extra[:n])
        drift = (self.h or 1) * (u[m:] + self.design.drift**0.5 * d[q:] + extra[n:])
        return np.concatenate([moved, drift])

    def _respond(self, state, noise, lost):
        plant, F, G = self.design.plant, self.design.F, self.design.G
        (n, m), q, keep = plant.B.shape, plant.E.shape[1], bool(self.h)
        parts = np.split(state, np.cumsum(list(self.sizes.values()))[:-1])
        old, new = dict(zip(self.sizes, parts, strict=True)), {}
        y = defaultdict(lambda: np.zeros(self.p))
        u, z = defaultdict(lambda: np.zeros(self.m)), defaultdict(float)
        for i, d in zip(self.agents, noise.reshape(-1, self.q), strict=True):
            x = old["x", i]
            w = sum(weight * old["e", link] for link, weight in self.a.items() if link[0] == i)
            *waiting, u[i] = [F @ w, *(old[k, i] for k in range(self.delay))]
            new |= {(k, i): value for k, value in enumerate(waiting)}
            y[i] = self.plants[i].C1 @ x[:n] + self.plants[i].D1 @ d[:q]
            applied = u[i][:m] + (x[n:] if self.design.integral else 0)
            z[i] = np.concatenate([plant.C2 @ x[:n] + plant.D2 @ applied, u[i][m:]])
            new["x", i] = keep * x + self._move(i, x, u[i], d)
        for i, j in self.a:
            e, used = old["e", (i, j)], np.concatenate([y[i] - y[j], u[i] - u[j]])
            if (i, j) == lost and self.rule == "predict":
                used = np.concatenate([plant.C1 @ e[:n], u[i] + self.a.get((j, i), 0) * F @ e])
            elif (i, j) == lost:
                used = old.get(("held", (i, j)), 0 * used)
            new["held", (i, j)], correction = used, G @ (used[: self.p] - plant.C1 @ e[:n])
            moved = self._move(None, e, used[self.p :], np.zeros(self.q), correction)
            new["e", (i, j)] = keep * e + moved
        pairs = sorted({tuple(sorted(link)) for link in self.a})
        weights = [max(self.a.get(pair, 0), self.a.get(pair[::-1], 0)) for pair in pairs]
        apart = [a**0.5 * (z[i] - z[j]) for (i, j), a in zip(pairs, weights, strict=True)]
        return np.concatenate([new[key] for key in self.sizes]), np.concatenate(apart)

    def matrices(self, lost=None):
        self.plants = {i: self._true(i) for i in self.S}
        size, count = sum(self.sizes.values()), len(self.agents)
        units = np.eye(size + self.q * count)
        responses = [self._respond(unit[:size], unit[size:], lost) for unit in units]
        moved, seen = (np.array(each).T for each in zip(*responses, strict=True))
        basis = np.eye(size)
        if not self.led:
            apart = np.kron(linalg.null_space(np.ones((1, count))), np.eye(self.n))
            basis = linalg.block_diag(apart, np.eye(size - count * self.n))
        return basis.T @ moved[:, :size] @ basis, basis.T @ moved[:, size:], seen[:, :size] @ basis

    def cost(self):
        A, E, C = self.matrices()
        if not self.h:
            assert np.linalg.eigvals(A).real.max() < 0
            return np.trace(C @ linalg.solve_continuous_lyapunov(A, -E @ E.T) @ C.T)
        assert np.abs(np.linalg.eigvals(A)).max() < 1
        return np.trace(C @ linalg.solve_discrete_lyapunov(A, E @ E.T) @ C.T) / self.h

    def settles(self):
        """Whether 2⁴⁰ steps bring every start to rest."""
        with np.errstate(all="ignore"):
            return bool(np.abs(np.linalg.matrix_power(self.matrices()[0], 2**40)).max() < 1e-9)

    def lossy_cost(self, loss):
        """From the second moments, by Kronecker products; infinite if they grow."""
        A, E, C = self.matrices()
        lossy = [self.matrices(link) for link in self.a if link[1] != "reference"]
        changes = [(each - A, noise - E) for each, noise, _ in lossy]
        A, E = A + loss * sum(a for a, _ in changes), E + loss * sum(e for _, e in changes)
        moments = np.kron(A, A) + loss * (1 - loss) * sum(np.kron(a, a) for a, _ in changes)
        W = E @ E.T + loss * (1 - loss) * sum(e @ e.T for _, e in changes)
        if np.abs(np.linalg.eigvals(moments)).max() >= 1:
            return np.inf
        X = np.linalg.solve(np.eye(W.size) - moments, W.ravel()).reshape(W.shape)
        return np.trace(C @ X @ C.T) / self.h


@pytest.fixture
def by_hand():
    return ByHand


@pytest.fixture
def whole():
    return WholeNetwork
