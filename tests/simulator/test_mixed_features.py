"""Features that were built apart, drawn together: every way to compute a run gives one answer."""

import numpy as np
import pytest

from h2sync import api
from h2sync.api.prepare import own_controllers, own_plants
from helpers.memory_network import COORDINATOR, MemoryNetwork, local_world, manifest_of
from helpers.random_laws import Lagging, Prompt
from helpers.recordings import Listener

H = 0.1
IDS = ["1", "2", "3", "4"]
NAMES = {"states": ["position", "speed"], "positions": ["position"]}
CART = {"A": [[0, 1], [0, -1]], "B": [0, 1], "C": [1, 0]} | NAMES
PLANTS = [
    CART,
    CART | {"dead_time": 2 * H},
    CART | {"A": [[0, 1], [-0.5, -1]]},
    CART | {"A": [[1, H], [0, -0.3]], "B": [0, H], "dt": H},
]
CONTROLLERS = [
    "h2",
    "h2",
    {"law": "u = -0.4*diff(y)"},
    {"law": "v' = -3*v - diff(y) + 0.2*heard(u) - 0.2*degree*u; u = v", "states": {"v": 0}},
    {"law": "u = -0.2*sensed(y) - 0.2*past(diff(y), 0.2)"},
    {"law": "z+ = 0.5*z + y; u = -0.2*diff(z)", "states": {"z": 0}, "leader": {"z": "2*x(1)"}},
    {"use": "static", "gain": 0.4},
    Lagging,
    Prompt,
]
LINKS = {
    "loss": 0.2,
    "latency": [0, 3.5 * H],
    "every": 2,
    "threshold": 0.05,
    "quantum": 0.01,
    "range": 4,
    "override": [{"from": "2", "to": "3", "delay": 2}],
}


def drag(t, x, u, d):
    return [x[1], u[0] - x[1] - 0.1 * x[1] * abs(x[1]) + d[1]]


class Crowd(api.World):
    """The setup's own model, by Euler's method, with a pull toward the middle."""

    def __init__(self, setup):
        self.setup, self.x = setup, setup.x0

    def measure(self, d):
        return self.x @ self.setup.C1.T + d @ self.setup.D1.T

    def advance(self, u, d):
        setup, pull = self.setup, 0.1 * np.tanh(self.x.mean(axis=0) - self.x)
        self.x = self.x + H * (self.x @ setup.A.T + u @ setup.B.T + d @ setup.E.T + pull)

    def state(self):
        return self.x


def drawn(seed):
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    def maybe(chance):
        return random.random() < chance

    plant, controller = pick(PLANTS), pick(CONTROLLERS)
    agents = {"all": {"controller": controller}} | {name: {} for name in IDS}
    tables = {
        "plant": plant,
        "graph": {"family": pick(["path", "cycle"]), "size": 4, "directed": maybe(0.3)},
        "run": {"step": H, "delay": pick([0, 1]), "duration": 6, "seed": seed},
        "agents": agents,
        "links": {key: value for key, value in LINKS.items() if maybe(0.2)},
        "disturbances": [{"agent": "all", "kind": "noise", "value": [0.1] * 3}] * maybe(0.6),
        "steering": [{"at": 4, "value": [0.3], "agent": pick([None, "1"])}] * maybe(0.3),
        "formations": [{"at": 1, "within": 2, "offsets": {"3": [2, 0]}}] * maybe(0.3),
    }
    if "latency" in tables["links"]:
        tables["run"]["delay"] = 1
    if maybe(0.4):
        tables["reference"] = {"pinned": [1]}
        tables["targets"] = [{"at": 0.5, "within": 3, "value": {"position": 2}}] * maybe(0.6)
    elif maybe(0.4):
        tables["graph"] |= {"directed": False, "leaders": pick([[1], [1, 4]])}
    if maybe(0.5):
        tables["goal"] = {"error": "diff(x)"}
    if controller == "h2" and maybe(0.3):
        tables["design"] = {"integral": True}
    if maybe(0.4):
        agents["2"] |= pick([{"offset": [1, 0]}, {"offset": [1, 0.5], "free_offset": True}])
    if maybe(0.3):
        agents["all"] |= {"u_min": -0.4, "u_max": 0.4}
    if maybe(0.3):
        agents["3"]["plant"] = pick([{"use": "linear", "B": [0, 0.08]}, {"use": drag}])
    elif plant.keys().isdisjoint({"dt", "dead_time"}) and maybe(0.3):
        tables["world"] = {"use": "linear", "coupling": [[0, 0], [0.5, 0]]}
    elif maybe(0.25):
        tables["world"] = {"use": Crowd}
    return api.load(tables)


def by_agents(scenario, design, path):
    net = MemoryNetwork(manifest_of(scenario, design))
    listener = Listener(net, path)
    own = {"make_controller": own_controllers(scenario), "make_plant": own_plants(scenario, None)}
    for name in net.manifest.hosts:
        net.start(name, world=local_world(scenario))
    for name in scenario.agents:
        net.start(name, **{key: makers[name] for key, makers in own.items() if name in makers})
    net.start(COORDINATOR)
    return net.result(), listener.finish()


def errors_by_hand(scenario, trace):
    """diff(x), by step, agent and entry."""
    aligned = dict(zip(trace.agents, (trace.x - trace.offset).transpose(1, 0, 2), strict=True))
    errors = {name: 0 * aligned[name] for name in trace.agents}
    for sender, receiver, weight in scenario.graph.node_links:
        errors[receiver] += weight * (aligned[receiver] - aligned.get(sender, trace.reference))
    return np.stack(list(errors.values()), axis=1)


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(each, marks=pytest.mark.slow) for each in range(12, 80))]
)
def test_the_simulator_the_agents_and_a_replay_agree(seed, tmp_path):
    scenario = drawn(seed)
    design = api.design(scenario, exact=False)
    simulated = api.simulate(scenario, design=design, trace=True, out=tmp_path / "simulated.mcap")
    ran, recording = by_agents(scenario, design, tmp_path / "ran.mcap")

    close = 1e-9 * max(1, np.abs(simulated.trace.x).max())
    for signal in ("x", "u", "y", "offset", "errors"):
        ours, theirs = (getattr(each.trace, signal) for each in (simulated, recording))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=close, err_msg=signal)
    for key in ("disagreement", "tracking_error", "reference", "missed", "sent"):
        assert getattr(ran, key) == pytest.approx(getattr(simulated, key), abs=close), key
    assert ran.caveats == simulated.caveats
    if scenario.goal:
        errors = errors_by_hand(scenario, simulated.trace)
        assert simulated.run_cost == pytest.approx(H * (errors**2).sum())
        assert simulated.disagreement == pytest.approx(np.abs(errors[-1]).max())
    for name in ("simulated", "ran"):
        found = api.replay(tmp_path / f"{name}.mcap")
        assert found.difference is None, name
        assert found.run_cost == pytest.approx(simulated.run_cost), name
        assert found.closest.distance == pytest.approx(simulated.closest.distance, abs=close), name
