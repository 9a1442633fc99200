"""Random laws and links: `simulate`, the agents, a replay and a plain loop give one answer."""

import numpy as np
import pytest

from h2sync import api
from h2sync.api.prepare import own_controllers
from h2sync.simulator import loop
from helpers.memory_network import COORDINATOR, MemoryNetwork, manifest_of
from helpers.random_laws import KINDS, H, plain_loop, random_law, random_links
from helpers.recordings import Listener


def seeds(plain, slow):
    return [*range(plain), *(pytest.param(s, marks=pytest.mark.slow) for s in range(plain, slow))]


def by_agents(scenario, design, path):
    """The result and the recording of the agents' own machines, on a network in memory."""
    net = MemoryNetwork(manifest_of(scenario, design))
    listener, classes = Listener(net, path), own_controllers(scenario)
    for name in scenario.agents:
        net.start(name, **({"make_controller": classes[name]} if name in classes else {}))
    net.start(COORDINATOR)
    return net.result(), listener.finish()


def undisturbed(drawn, steps):
    count, inputs = len(drawn.weights), len(drawn.tables["plant"]["B"][0])
    with np.errstate(all="ignore"):
        return plain_loop(drawn, np.zeros((steps, count, 2)), np.zeros((steps, count, inputs)))


def assert_close(actual, expected, scale, what):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9 * scale, err_msg=what)


def assert_same_run(ran, recording, simulated):
    scale = max(1, np.abs(simulated.trace.x).max())
    for signal in "xuwy":
        assert_close(getattr(recording, signal), getattr(simulated.trace, signal), scale, signal)
    for agent, w in simulated.w.items():
        assert_close(ran.w[agent], w, scale, "the last w")
    assert_close(ran.disagreement, simulated.disagreement, scale, "disagreement")
    assert (ran.missed, ran.sent) == (simulated.missed, simulated.sent)


@pytest.mark.parametrize("seed", seeds(8, 40))
def test_the_simulator_the_agents_and_a_plain_loop_agree_on_a_random_law(seed, tmp_path):
    drawn = random_law(seed)
    push = [0.5] * len(drawn.tables["plant"]["B"][0])
    if np.abs(undisturbed(drawn, 120)[0]).max() > 1e4:
        drawn.tables["run"]["duration"] = 3
    scenario = api.load(
        drawn.tables
        | {"disturbances": [{"agent": "all", "kind": "noise", "value": [0.2, 0.1]}]}
        | {"steering": [{"at": 10 * H, "value": push, "agent": 1}]}
    )
    design = api.design(scenario, exact=False)
    simulated = api.simulate(scenario, design=design, trace=True)
    trace = simulated.trace
    steering = np.zeros_like(trace.u)
    steering[10:, 0] = push
    x, v, u, errors = plain_loop(drawn, trace.d, steering)
    scale = max(1, np.abs(x).max(), np.abs(v).max())
    for signal, expected in (("x", x), ("w", v), ("u", u)):
        assert_close(np.nan_to_num(getattr(trace, signal)), expected, scale, signal)
    assert simulated.run_cost == pytest.approx(H * (errors**2).sum(), rel=1e-9)
    assert_close(simulated.disagreement, np.abs(errors[-1]).max(), scale, "disagreement")
    assert_same_run(*by_agents(scenario, design, tmp_path / "run.mcap"), simulated)


@pytest.mark.parametrize("seed", seeds(8, 60))
def test_impulse_responses_add_up_to_the_certified_cost_or_the_run_does_not_settle(seed):
    drawn = random_law(seed)
    actual = api.design(drawn.tables).actual
    if not actual.stable:
        assert actual.stable is False
        errors = undisturbed(drawn, 600)[3]
        assert not np.abs(errors[-100:]).max() < np.abs(errors[-200:-100]).max()
        return
    tables = drawn.tables | {
        "run": drawn.tables["run"] | {"duration": 20 * actual.time_constant + 5}
    }
    tables["agents"] = {name: each | {"x0": [0, 0]} for name, each in tables["agents"].items()}
    law = tables["agents"]["all"]["controller"]
    tables["agents"]["all"]["controller"] = law | {"states": {"v": [0] * len(drawn.initial)}}
    design, total = api.design(tables, exact=False), 0
    for agent in set(range(len(drawn.weights))) - set(drawn.leaders):
        for value in ([1, 0], [0, 1]):
            impulse = {"agent": agent + 1, "kind": "impulse", "value": value, "at": 0}
            total += api.simulate(tables | {"disturbances": [impulse]}, design=design).run_cost
    assert total == pytest.approx(actual.sampled_cost, rel=1e-8)


@pytest.mark.parametrize("seed", seeds(1, 6))
@pytest.mark.parametrize("kind", KINDS)
def test_the_simulator_the_agents_and_a_replay_agree_on_random_links(kind, seed, tmp_path):
    scenario = api.load(random_links(seed, kind))
    design = api.design(scenario, exact=False)
    simulated = api.simulate(scenario, design=design, trace=True, out=tmp_path / "simulated.mcap")
    assert_same_run(*by_agents(scenario, design, tmp_path / "ran.mcap"), simulated)
    for name in ("simulated", "ran"):
        found = api.replay(tmp_path / f"{name}.mcap")
        assert (found.difference, found.checked) == (None, found.recorded), name
        assert (found.missed, found.sent) == (simulated.missed, simulated.sent), name


@pytest.mark.parametrize("seed", seeds(2, 12))
@pytest.mark.parametrize("kind", ["H2", "PD", "filtered", "sharing", "static"])
def test_many_steps_at_once_give_what_single_steps_give(kind, seed, monkeypatch):
    tables = random_links(seed, kind)
    tables["run"] |= {"duration": 70, "delay": seed % 2 or 2 * ("latency" in tables["links"])}
    for key in ("threshold", "silence", "quantum", "range", "max_difference"):
        tables["links"].pop(key, None)
    tables["agents"].pop("2")
    scenario = api.load(tables)
    design = api.design(scenario, exact=False)
    monkeypatch.setattr("h2sync.simulator.simulation._LONGEST_BLOCK", 333)
    lifted = api.simulate(scenario, design=design, trace=True)
    monkeypatch.setattr(loop, "LARGEST", 0)
    single = api.simulate(scenario, design=design, trace=True)
    scale = max(1, np.abs(single.trace.x).max())
    for signal in "xuw":
        assert_close(getattr(lifted.trace, signal), getattr(single.trace, signal), scale, signal)
    assert (lifted.missed, lifted.sent) == (single.missed, single.sent)
