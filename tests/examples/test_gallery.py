"""Each example, run over a broker by the gallery's own command, and its physical outcome."""

import asyncio
import contextlib
import random
import re
import shutil

import numpy as np
import pytest

from h2sync.api import Network, demo, load, simulate
from h2sync.monitor import load_recording
from helpers.manual import run_shell
from helpers.support import ROOT, free_port
from promises.release import FIXTURES

EXAMPLES = ROOT / "examples"
STEERED_PLATOON = FIXTURES / "scenarios" / "platoon.toml"


@pytest.fixture
def example(tmp_path):
    """Runs the gallery's command that mentions `name`, and returns its recording."""
    shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("*.fmu"))
    commands = re.findall(r"```sh\n(.*?)\n```", (EXAMPLES / "README.md").read_text("utf-8"), re.S)

    def run(name):
        (command,) = [command for command in commands if name in command]
        run_shell(f"{command} --out run.mcap", tmp_path, env={"PORT": str(free_port())})
        return load_recording(tmp_path / "run.mcap")

    return run


def at(run, seconds):
    return run.x[np.abs(run.time - seconds).argmin()]


@pytest.mark.slow
def test_the_platoon_speeds_up_closes_its_gaps_and_holds_both_on_the_slope(example):
    run = example("platoon")
    for seconds, gap in ((14, 20), (32, 10), (50, 10)):
        assert at(run, seconds)[:, 1] == pytest.approx([25] * 5, abs=2e-3)
        assert -np.diff(at(run, seconds)[:, 0]) == pytest.approx([gap] * 4, abs=2e-3)
    assert 10.3 < (-np.diff(run.x[run.time > 33][:, :, 0])).max() < 11
    # Each drive ends up giving what the slope takes.
    assert run.u[-1, :, 0] == pytest.approx([1] * 5, abs=1e-3)


@pytest.mark.slow
async def test_a_platoon_with_no_leader_keeps_its_gaps_and_shares_its_speed(h2sync, tmp_path):
    await h2sync("run", STEERED_PLATOON, "--out", "run.mcap").ends()
    run = load_recording(tmp_path / "run.mcap")
    # Steering adds 1 m/s² · 5 s. One car in five then loses 2.5 m/s² · 2 s.
    for seconds, speed in ((18, 25), (40, 24)):
        assert at(run, seconds)[:, 1] == pytest.approx([speed] * 5, abs=0.02)
        assert -np.diff(at(run, seconds)[:, 0]) == pytest.approx([20] * 4, abs=0.03)
    assert 17 < (-np.diff(run.x[run.time > 18][:, :, 0])).min() < 19.5


@pytest.mark.slow
def test_the_drones_hover_in_a_v_at_their_target(example):
    run = example("drones")
    final = run.x[-1]
    shape = np.array([[-3, 2], [-1.5, 1], [0, 0], [1.5, 1], [3, 2]])
    np.testing.assert_allclose(final[:, :2], shape + np.array([9, 5]), atol=0.05)
    np.testing.assert_allclose(final[:, 2:], 0, atol=0.05)
    assert np.degrees(np.abs(run.x[:, :, 2]).max()) > 10


@pytest.mark.slow
def test_the_oscillators_lock_phase_and_keep_swinging(example):
    run = example("oscillators")
    phasors = run.x[:, :, 0] - 0.5j * run.x[:, :, 1]
    lead = np.degrees(np.abs(np.angle(phasors / phasors.mean(axis=1, keepdims=True))))
    assert lead[0].max() > 90
    # Left alone, the stiffest spring would gain 43° on the mean in these 25 s.
    assert lead[run.time > 15].max() < 5
    assert np.abs(phasors[-1]) == pytest.approx([abs(phasors[0].mean())] * 6, rel=0.1)


@pytest.mark.slow
def test_the_motors_turn_as_one_shaft(example):
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    final = example("motors").x[-1]
    # The current that overcomes the friction takes its share of the 6 V, and the rest is back EMF.
    assert final[:, 1] == pytest.approx([(6 - 2.0 * 0.02 / 0.2) / 0.2] * 4, abs=0.01)
    assert np.ptp(final[:, 0]) < 1e-3


@pytest.mark.slow
def test_the_external_cart_takes_its_place(example):
    run = example("device")
    assert np.diff(run.y[0, :, 0]) == pytest.approx([0.5, 3.5])
    assert np.diff(run.y[-1, :, 0]) == pytest.approx([1, 1], abs=0.1)
    assert run.y[-1, 1, 0] > 0.5
    assert run.result.x["2"] is None


@pytest.mark.slow
def test_the_protocol_as_a_law_has_the_states_of_the_demo(example):
    built_in = simulate(demo().with_run(step=0.01), trace=True).trace
    np.testing.assert_allclose(example("protocol").x, built_in.x, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_the_cruise_control_keeps_its_headway_and_amplifies_nothing(example):
    run = example("cruise")
    assert run.x[-1, :, 1] == pytest.approx([2 * 5] * 5, abs=1e-3)
    assert -np.diff(run.x[-1, :, 0]) == pytest.approx([0.7 * 10] * 4, abs=1e-3)
    assert (np.diff((run.u[:, :, 0] ** 2).sum(axis=0)) < 0).all()


@pytest.mark.slow
def test_each_contained_robot_ends_at_the_mean_of_its_neighbours(example):
    places = example("containment").x[-1, :, :2].reshape(3, 3, 2)
    corners = [[[0, 4], [8.5, 4]], [[0, 0], [8.5, 0]]]
    np.testing.assert_allclose(places[::2, ::2], corners, atol=1e-9)
    np.testing.assert_allclose(places[1, 1], [4.25, 2], atol=1e-3)
    np.testing.assert_allclose(places[0, 1], np.mean([[0, 4], [8.5, 4], [4.25, 2]], 0), atol=1e-3)


@pytest.mark.slow
def test_the_event_triggered_carts_agree_and_are_quiet_until_the_push(example):
    run = example("event_triggered")
    sending = run.trace.sending
    assert np.ptp(run.x[-1, :, 0]) < 2 * 0.03
    assert sending[(run.time > 12) & (run.time < 20)].mean() < 0.02
    assert sending[(run.time > 20) & (run.time < 22), 3].mean() > 0.3


@pytest.mark.slow
def test_the_switching_tanks_agree_on_their_mean_with_half_of_the_links(example):
    run = example("switching")
    assert run.x[-1, :, 0] == pytest.approx([(6 + 4 + 5 + 0 + 2 + 1) / 6] * 6, abs=0.02)
    assert (sum(run.trace.links.values()) == 6).all()


@pytest.mark.slow
def test_the_microgrid_restores_its_frequency_and_shares_the_load(example):
    run = example("microgrid")
    for seconds, demand in ((9.9, 0.6), (20, 0.6 - 0.3)):
        row = np.abs(run.time - seconds).argmin()
        assert run.x[row, :, 1] == pytest.approx([0] * 6, abs=2e-3)
        assert run.u[row, :, 0] == pytest.approx([demand / 6] * 6, abs=5e-3)
    assert run.result.caveats == []


@pytest.mark.slow
def test_the_platoon_in_sumo_brakes_with_no_collision_as_it_does_in_simulate(example, tmp_path):
    pytest.importorskip("libsumo")
    run = example("sumo")
    assert run.x[:, 0, 1].max() == pytest.approx(2 * 10, abs=0.01)
    assert run.x[-1, :, 1] == pytest.approx([20 - 6 * 3] * 5, abs=0.02)
    car_length = 5
    assert (-np.diff(run.x[:, :, 0])).min() > car_length + 2.5
    run_shell("h2sync simulate examples/sumo/sumo.toml --out simulated.mcap", tmp_path)
    simulated = load_recording(tmp_path / "simulated.mcap")
    np.testing.assert_allclose(run.x, simulated.x, rtol=0, atol=1e-9)


@contextlib.asynccontextmanager
async def lossy_relay(port, loss):
    """A way to the broker on `port` that drops samples. Yields its URL, and each sample's fate."""
    dropped, seeds = [], random.Random(0)

    async def forward(reader, writer, chance):
        with contextlib.suppress(asyncio.IncompleteReadError, OSError), contextlib.closing(writer):
            while True:
                head = await reader.readexactly(2)
                while head[-1] > 127:
                    head += await reader.readexactly(1)
                size = sum((byte & 127) << 7 * i for i, byte in enumerate(head[1:]))
                body = await reader.readexactly(size)
                topic = body[2 : 2 + int.from_bytes(body[:2])] if head[0] >> 4 == 3 else b""
                if chance and b"/sample/" in topic:
                    dropped.append(chance.random() < loss)
                    if dropped[-1]:
                        continue
                writer.write(head + body)

    async def join(reader, writer):
        source, sink = await asyncio.open_connection("127.0.0.1", port)
        chance = random.Random(seeds.random())
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(forward(reader, sink, None), forward(source, writer, chance))

    async with await asyncio.start_server(join, "127.0.0.1", 0) as server:
        yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}", dropped


@pytest.mark.slow
async def test_the_platoon_keeps_its_speed_with_a_fifth_of_its_samples_lost(mosquitto):
    scenario = load(STEERED_PLATOON).with_run(clock="realtime", step=0.04, delay=2, duration=12)
    async with (
        lossy_relay(mosquitto.port, 0.2) as (url, dropped),
        Network(scenario, broker=url) as network,
    ):
        result = await network.result()
    assert np.mean(dropped) == pytest.approx(0.2, abs=0.03)
    assert result.missed > 0.17 * 8 * result.steps
    final = np.array(list(result.x.values()))
    assert final[:, 1] == pytest.approx([25] * 5, rel=0.01)
    assert -np.diff(final[:, 0]) == pytest.approx([20] * 4, abs=0.5)
