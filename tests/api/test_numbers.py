"""Real processes on real brokers give the numbers of the theory."""

import ast
import runpy
import subprocess
import sys

import numpy as np
import pytest

from h2sync.api import Network, run, simulate
from helpers.support import (
    ROOT,
    assert_same_states,
    eventually,
    paper,
    write,
)

EVERY_KIND = [
    {"agent": "all", "kind": "noise", "value": [0.2, 0.1]},
    {"agent": 3, "kind": "sine", "value": [1, 0.5], "frequency": 0.7, "at": 0.5},
    {"agent": 3, "kind": "clear", "at": 2},
    {"agent": 3, "kind": "step", "value": [1, 0], "at": 2, "duration": 0.5},
    {"agent": 3, "kind": "impulse", "value": [0, 1], "at": 3},
]
CONFORMANCE = ROOT / "examples" / "conformance" / "agent.py"


def several_inputs():
    rng = np.random.default_rng(5)
    A = rng.normal(size=(4, 4))
    A -= np.eye(4) * np.linalg.eigvals(A).real.max()
    return {
        "plant": {"A": A, "B": rng.normal(size=(4, 2)), "C": rng.normal(size=(3, 4))},
        "graph": {"edges": [[1, "zoë", 2.0], ["zoë", "a b", 0.3], ["a b", 1, 1], [np.int64(4), 1]]},
        "run": {"step": 0.002, "delay": 3, "duration": 2.5, "seed": 11},
        "disturbances": [{"agent": "all", "kind": "noise", "value": [0.1] * 7}],
    }


def test_the_simulation_gives_the_reference_states():
    np.testing.assert_allclose(
        simulate(paper(duration=1)).x["1"], [-2.836461946, -3.915598147], rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(list(simulate(paper()).x.values()), -4 / 3, rtol=0, atol=2e-5)


def test_simulated_impulses_add_up_to_the_reference_sampled_cost():
    total = 0.0

    def add(step, signals):
        nonlocal total
        z = np.column_stack([signals["x"][:, 1], signals["u"]])
        total += 0.05 * ((z - np.roll(z, 1, axis=0)) ** 2).sum()

    for value in ([1, 0], [0, 1]):
        scenario = paper(step=0.05, delay=2, duration=60) | {"agents": {"all": {"x0": [0, 0]}}}
        scenario["disturbances"] = [{"agent": 1, "kind": "impulse", "value": value}]
        simulate(scenario, on_step=add)
    # On a cycle every agent's impulse costs the same.
    assert 6 * total == pytest.approx(24.361617, abs=1e-6)


@pytest.mark.parametrize(
    "scenario",
    [paper(), paper(delay=4, duration=6, seed=3) | {"disturbances": EVERY_KIND}, several_inputs()],
    ids=["paper", "delay and disturbances", "several inputs and weights"],
)
def test_a_lockstep_run_equals_the_simulation_and_repeats_bit_for_bit(scenario):
    first, second = run(scenario), run(scenario, processes=2)
    assert_same_states(first, simulate(scenario))
    assert (first.x, first.w) == (second.x, second.w)


async def test_the_blocking_call_works_inside_an_event_loop_as_in_a_notebook():
    assert_same_states(run(paper(duration=1)), simulate(paper(duration=1)))


@pytest.mark.slow
async def test_a_realtime_run_without_misses_equals_the_lockstep_run_bit_for_bit():
    # Samples have 2 s to arrive, so a busy machine misses none.
    slow = {"plant": {"A": [[0]], "B": [[0.02]], "C": [[1]]}, "agents": {}}
    settings = {"step": 0.05, "delay": 40, "duration": 4}
    async with Network(paper(clock="realtime", **settings) | slow) as network:
        realtime = await network.result()
    lockstep = run(paper(**settings) | slow)
    assert realtime.missed == 0
    assert (realtime.x, realtime.w) == (lockstep.x, lockstep.w)


@pytest.mark.slow
async def test_an_agent_written_from_the_protocol_page_takes_a_place(mosquitto, h2sync, tmp_path):
    nodes = list(ast.walk(ast.parse(CONFORMANCE.read_text())))
    imports = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert not any("h2sync" in line for line in imports)

    scenario = paper(delay=2, duration=25, seed=9) | {"disturbances": EVERY_KIND}
    scenario["agents"]["3"] |= {"offset": [2, 2], "u_max": 0.5}
    scenario["steering"] = [{"at": 1, "value": [0.2]}]
    path = write(tmp_path / "scenario.json", scenario)
    coordinator = h2sync("coordinator", path, "--broker", mosquitto.url, "--json")
    h2sync("agent", *"12456", "--broker", mosquitto.url)
    with subprocess.Popen(
        [sys.executable, CONFORMANCE, "3", "127.0.0.1", str(mosquitto.port)]
    ) as own:
        try:
            assert_same_states(await coordinator.json(), simulate(scenario))
            await eventually(lambda: own.poll() is not None)
            assert own.returncode == 0
        finally:
            own.kill()


def test_the_noise_vectors_on_the_protocol_page_hold_and_the_noise_is_standard_normal():
    normal = runpy.run_path(str(CONFORMANCE))["normal"]
    lines = (ROOT / "docs" / "protocol.md").read_text().splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "| 0x" in line]
    assert len(rows) == 3
    for seed, agent, number, channel, step, _, draw in rows:
        assert normal(seed, agent, number, channel, int(step)) == pytest.approx(
            float(draw), abs=1e-14
        )

    draws = []
    noisy = paper(duration=50) | {
        "disturbances": [{"agent": "all", "kind": "noise", "value": [1, 1]}]
    }
    simulate(noisy, on_step=lambda step, signals: draws.append(signals["d"].ravel() * 0.1))
    assert draws[1][0] == pytest.approx(float(rows[1][-1]), abs=1e-14)
    lagged = np.hstack([draws[1:], draws[:-1]])
    np.testing.assert_allclose(lagged.T @ lagged / len(lagged), np.eye(24), atol=0.07)
    assert np.mean(np.power(draws, 4)) == pytest.approx(3, abs=0.15)
