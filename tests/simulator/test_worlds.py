"""One simulator for all plants, in `simulate` and in sweeps."""

import threading

import numpy as np
import pytest
from scipy.linalg import expm

import h2sync
from h2sync.scenario import Scenario

A, B, E = np.array([[0.0, 1], [0, -0.3]]), np.array([[0.0], [1]]), np.array([[0.0], [1]])
DELAYED = {"A": -1, "B": 1, "C": 1, "dead_time": 0.1}
K = np.array([[0.0, 0], [2, 0.1]])


def carts(world, size=4, **more):
    return {
        "plant": {"A": A, "B": B, "C": [1, 0], "E": E, "sensor_noise": 0.1},
        "graph": {"family": "cycle", "size": size},
        "design": {"F": [[-0.5, -1]], "G": [[1], [0.5]]},
        "run": {"step": 0.05, "duration": 0.5},
        "disturbances": [{"agent": "2", "kind": "step", "value": [1, 0]}],
        "world": world,
    } | more


class Nominal(h2sync.World):
    def __init__(self, setup, fault=None, note=lambda *_: None):
        self.setup, self.x, self.steps, self.fault, self.note = setup, setup.x0, 0, fault, note
        self.update = expm(np.block([[A, np.eye(2)], [np.zeros((2, 4))]]) * setup.step)[:2].T

    def measure(self, d):
        self.note("measure")
        if self.fault and self.steps == 3:
            return self.fault()
        return self.x[:, 0]

    def advance(self, u, d):
        self.note("advance", u.tolist())
        self.x = np.hstack([self.x, u @ B.T + d @ self.setup.E.T]) @ self.update
        self.steps += 1
        u[:] = d[:] = np.nan

    def state(self):
        return self.x

    def close(self):
        self.note("close")


@pytest.mark.parametrize(
    ("size", "graph", "pulls"),
    [
        (4, None, {(i, j): 1 for i in range(4) for j in range(4) if (i - j) % 2}),
        (4, {"edges": [[1, 3, 0.5]]}, {(0, 2): 0.5, (2, 0): 0.5}),
        (4, {"edges": [[1, 3, 0.5], [2, 4]], "directed": True}, {(2, 0): 0.5, (3, 1): 1}),
        pytest.param(
            301, {"family": "path", "size": 2}, {(0, 1): 1, (1, 0): 1}, marks=pytest.mark.slow
        ),
    ],
)
def test_the_linear_world_is_the_coupled_plants_sampled_exactly(size, graph, pulls):
    scenario = h2sync.load(carts({"use": "linear", "coupling": K, "graph": graph}, size))
    trace = h2sync.simulate(scenario, trace=True).trace
    rates = np.zeros((16, 16))
    rates[:8] = np.hstack([np.kron(np.eye(4), A), np.eye(8)])
    for (i, j), weight in pulls.items():
        rates[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] += weight * K
        rates[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] -= weight * K
    x, u, d = (signal[:, :4] for signal in (trace.x, trace.u, trace.d))
    before = np.hstack([x.reshape(10, 8), (u @ B.T + d[:, :, :1] @ E.T).reshape(10, 8)])
    expected = before @ expm(0.05 * rates)[:8].T
    assert x[1:].reshape(9, 8) == pytest.approx(expected[:-1], abs=1e-12)
    assert Scenario.from_dict(scenario.to_dict()).world.links == scenario.world.links


def test_only_a_world_that_the_certificate_leaves_out_gets_a_caveat():
    assert h2sync.simulate(carts({"use": "linear", "coupling": K})).caveats == []
    assert "covers the nominal model only" in h2sync.simulate(carts({"use": Nominal})).caveats[0]


def test_a_world_that_holds_the_nominal_plants_gives_their_run_and_their_sweep():
    inside, plain = carts({"use": Nominal}), carts(None)
    one, other = h2sync.simulate(inside), h2sync.simulate(plain)
    assert np.array([*one.x.values()]) == pytest.approx(np.array([*other.x.values()]), abs=1e-12)
    costs = [
        [row["run_cost"] for row in h2sync.sweep(each, seeds=3, processes=1).rows]
        for each in (inside, plain)
    ]
    assert costs[0] == pytest.approx(costs[1], rel=1e-10)


def test_a_world_gets_safe_u_after_its_last_measurement():
    calls = []
    world = {"use": Nominal, "safe_u": [-2], "parameters": {"note": lambda *a: calls.append(a)}}
    h2sync.simulate(carts(world))
    assert calls[-3:] == [("measure",), ("advance", [[-2]] * 4), ("close",)]
    assert len(calls) == 2 * 10 + 3


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda: 1 / 0, " failed in measure: ZeroDivisionError"),
        (lambda: threading.Event().wait(5), " has been blocked in measure for 0.3 s"),
        (lambda: np.zeros((1, 4)), r" gave y with shape \(1, 4\), but it must have shape \(4, 1\)"),
        (lambda: [0, 0, np.nan, 0], r", for agent 3, gave y = \[nan\]"),
        (lambda: None, " gave y = None"),
    ],
)
def test_a_world_at_fault_is_named_with_the_step(fault, message):
    world = {"use": Nominal, "parameters": {"fault": fault}, "timeout": 0.3}
    with pytest.raises(h2sync.PlantError, match=f"at step 3, the world Nominal{message}"):
        h2sync.simulate(carts(world))


@pytest.mark.parametrize(
    ("world", "more", "message"),
    [
        (Nominal, {"agents": {"2": {"plant": "linear"}}}, "agent 2 has a plant of its own"),
        ("linear", {}, "world.coupling is missing"),
        ({"use": "linear", "coupling": [1, 2, 3]}, {}, "must be 2×2"),
        ({"use": "linear", "coupling": K, "timeout": 1}, {}, "'timeout' in world is unknown"),
        ({"use": "linear", "coupling": K, "graph": {"edges": [[1, 9]]}}, {}, "world.*'9'"),
        ({"use": "linear", "coupling": K, "graph": {"family": "path", "size": 5}}, {}, "'5'"),
        ({"use": Nominal, "coupling": K}, {}, "Nominal has no key 'coupling'"),
        ({"use": Nominal, "safe_u": [0, 0]}, {}, "world.safe_u"),
        ("linear", {"plant": DELAYED, "design": {}, "disturbances": []}, "or has a dead time"),
        ({"use": dict}, {}, "must be a subclass of h2sync.agents.World"),
        ({"use": "road"}, {}, 'must be "linear", '),
    ],
)
def test_a_bad_world_is_refused_by_its_cause(world, more, message):
    with pytest.raises(h2sync.ScenarioError, match=message):
        h2sync.simulate(carts(world, **more))


def test_a_scenario_from_the_network_cannot_name_a_worlds_code():
    with pytest.raises(h2sync.ScenarioError, match="world names code"):
        Scenario.from_dict(h2sync.demo().to_dict() | {"world": {"use": "os:system"}})
