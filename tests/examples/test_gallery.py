"""Each example, run over a broker by the gallery's own command, and its physical outcome."""

import asyncio
import contextlib
import random
import re
import shutil

import numpy as np
import pytest

from h2sync.api import Network, load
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
