"""Recordings that are long, cut, or offered telemetry from nowhere."""

import struct
import tracemalloc

import numpy as np
import pytest
import zstandard
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

from h2sync import api
from h2sync.monitor.recording import loader
from h2sync.wire.messages.running import Telemetry
from helpers.memory_network import TOPICS, MemoryNetwork, manifest_of
from helpers.recordings import FIXTURE, Listener
from helpers.support import paper


def repack(source, path, order=lambda messages: messages, **options):
    with source.open("rb") as file, path.open("wb") as target:
        writer, channels = Writer(target, **options), {}
        writer.start()
        for _, channel, record in order([*make_reader(file).iter_messages(log_time_order=False)]):
            if (topic := channel.topic) not in channels:
                channels[topic] = writer.register_channel(topic, "json", 0, channel.metadata)
            writer.add_message(channels[topic], 0, record.data, 0)
        writer.finish()
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    "use", [api.replay, lambda path: api.export(path, path.with_suffix(".csv"))]
)
def test_memory_does_not_grow_with_the_length_of_a_recording(use, tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "_NUMBERS_IN_A_BLOCK", 2000)
    peaks = []
    for name, duration in (("warm", 1), ("short", 4), ("long", 30)):
        scenario = paper(duration=duration) | {"graph": {"edges": [[1, 2]]}, "agents": {}}
        api.simulate(scenario, out=tmp_path / "run.mcap", force=True)
        path = repack(tmp_path / "run.mcap", tmp_path / f"{name}.mcap", chunk_size=20_000)
        tracemalloc.start()
        try:
            use(path)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    # The raw numbers of the added steps alone would take over 300 kB.
    assert peaks[2] < peaks[1] + 100_000


def test_rows_that_come_late_land_in_their_part(tmp_path, monkeypatch):
    def delayed(messages):
        steps = [each for each in messages if each[1].topic == "/signals"]
        return [each for each in messages if each is not steps[3]] + [steps[3]]

    late = repack(FIXTURE, tmp_path / "late.mcap", delayed)
    api.export(FIXTURE, tmp_path / "whole.csv")
    monkeypatch.setattr(loader, "_NUMBERS_IN_A_BLOCK", 100)
    api.export(late, tmp_path / "parts.csv")
    assert (tmp_path / "parts.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    assert api.replay(late).checked == 120


@pytest.mark.parametrize("packing", [None, *CompressionType], ids=str)
def test_two_thirds_of_a_short_recording_give_the_steps_that_are_there(packing, tmp_path):
    path = tmp_path / "run.mcap"
    api.simulate(paper(duration=3), out=path)
    whole = api.load_recording(path)
    if packing is not None:
        path = repack(path, tmp_path / "one chunk.mcap", compression=packing)
    data = path.read_bytes()
    path.write_bytes(data[: 2 * len(data) // 3])
    part = api.load_recording(path)
    assert part.cut
    assert len(part.step) > (170 if packing is None else 100)
    assert np.array_equal(part.x, whole.x[: len(part.step)])
    assert api.replay(path).confirmed


@pytest.mark.parametrize("declared", [100, 200 << 20])
def test_a_chunk_that_unpacks_to_far_more_than_its_size_is_refused_unread(declared, tmp_path):
    packer = zstandard.ZstdCompressor().compressobj()
    packed = b"".join(packer.compress(bytes(1 << 20)) for _ in range(200)) + packer.flush()
    chunk = struct.pack("<16xQII4sQ", declared, 0, 4, b"zstd", len(packed)) + packed
    magic = FIXTURE.read_bytes()[:8]
    (tmp_path / "bomb.mcap").write_bytes(magic + struct.pack("<BQ", 6, len(chunk)) + chunk)
    tracemalloc.start()
    try:
        with pytest.raises(api.RecordingError, match="damaged"):
            api.load_recording(tmp_path / "bomb.mcap")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_recording_too_large_to_load_names_what_reads_it_in_parts(monkeypatch):
    monkeypatch.setattr(loader, "memory_size", lambda: 10_000)
    with pytest.raises(api.RecordingError, match=r"half of the memory.*part by part"):
        api.load_recording(FIXTURE)
    assert api.replay(FIXTURE).confirmed


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
@pytest.mark.parametrize("step", [5000, 2**61])
@pytest.mark.parametrize("begun", [False, True], ids=["from the start", "in mid-run"])
def test_telemetry_with_an_absurd_step_is_counted_and_left_out(begun, step, clock, tmp_path):
    scenario = paper(duration="inf", step=0.05, clock=clock)
    net = MemoryNetwork(manifest_of(scenario | {"graph": {"edges": [[1, 2]]}, "agents": {}}))
    listener = None if begun else Listener(net, tmp_path / "run.mcap")
    net.start_all().until_step(20)
    listener = listener or Listener(net, tmp_path / "run.mcap")
    run = net.coordinator.manifest.run.id
    for agent, first in (("1", step), ("1", step + 1), ("2", step)):
        absurd = Telemetry(run, 1, 0, first, (2, 2, 1, 1, 2), bytes(64))
        net.publish(TOPICS.of("telemetry", agent), absurd.encode())
    net.wait(0.3 if clock == "lockstep" else 2)
    net.ask("command", b'{"action": "stop"}')
    recording = listener.finish()
    assert recording.step[-1] + 1 == recording.result.steps < 5000
    assert recording.recorded[-20:].all()
    assert api.replay(recording).confirmed
    assert [e.text[:10] for e in recording.events if e.kind == "ignored"] == ["3 messages"]
