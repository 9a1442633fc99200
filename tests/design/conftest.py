"""The paper's example, random problems, and whole-network calculations to check the modal ones."""

import os
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import linalg, signal

from h2sync.design import Graph, Plant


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
def public():
    folder = Path(os.environ.get("PUBLIC_DATA", "absent"))
    if not folder.is_dir():
        pytest.skip("PUBLIC_DATA names no folder")
    return folder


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
def whole():
    return WholeNetwork
