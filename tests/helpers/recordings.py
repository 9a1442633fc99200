"""Runs to record and draw, a recorder for a network in memory, and ways to alter a recording."""

import json

from mcap.reader import make_reader
from mcap.writer import Writer

from h2sync.api import load_recording
from h2sync.monitor.recording.recorder import Recorder
from helpers.memory_network import TOPICS
from helpers.support import ROOT

FIXTURE = ROOT / "tests" / "monitor" / "recording" / "fixtures" / "format-1.mcap"
TARGET = {
    "reference": {"pinned": ["1"], "x0": {"speed": 20}},
    "targets": [{"at": 1, "within": 1, "value": {"speed": 22}}],
}
CLOSING = {"formations": [{"at": 2, "within": 1.5, "offsets": {"3": {"position": -25}}}]}


def convoy(count=3, **run):
    """Cars 10 m apart at 20 m/s, each hearing the one ahead. The second is off its place."""
    places = {str(car): -10.0 * car for car in range(1, count + 1)}
    return {
        "plant": {
            "A": [[0, 1], [0, 0]],
            "B": [[0], [1]],
            "C1": [[1, 0], [0, 1]],
            "E": [[0], [1]],
            "sensor_noise": 0.1,
            "states": ["position", "speed"],
            "inputs": ["force"],
        },
        "graph": {"family": "path", "size": count, "directed": True},
        "run": {"step": 0.05, "duration": 4, "delay": 1, "link_timeout": 0.2} | run,
        "agents": {
            car: {"offset": [place, 0], "x0": [place + (car == "2"), 20]}
            for car, place in places.items()
        },
    }


def pd_ring(controller=None, **run):
    """Six carts on a cycle under a PD law, from the initial states of the seed."""
    return {
        "plant": {"A": "[0 1; 0 0]", "B": "[0; 1]", "C": "[1 0; 0 1]", "E": "[0; 1]"}
        | {"sensor_noise": 0.01, "positions": ["y1"]},
        "graph": {"family": "cycle", "size": 6},
        "agents": {"all": {"controller": controller or {"law": "u = -[0.3 0.5]*diff(y)"}}},
        "run": {"step": 0.05, "duration": 3} | run,
    }


def rewrite(path, change=lambda topic, message: None, version="1", source=FIXTURE):
    """Copy a recording with valid checksums, after `change` has edited each message in place."""
    with source.open("rb") as file, path.open("wb") as target:
        writer, channels = Writer(target), {}
        writer.start()
        for schema, channel, record in make_reader(file).iter_messages(log_time_order=False):
            if (topic := channel.topic) not in channels:
                kind = writer.register_schema(schema.name, schema.encoding, schema.data)
                marks = {"h2sync.format": version} if version else {}
                channels[topic] = writer.register_channel(topic, "json", kind, marks)
            message = json.loads(record.data)
            inner = json.loads(message["json"]) if "json" in message else message
            change(topic, inner)
            message = inner if inner is message else {"json": json.dumps(inner)}
            writer.add_message(channels[topic], record.log_time, json.dumps(message).encode(), 0)
        writer.finish()
    return path


def at_row(step, agent, edit):
    def change(topic, message):
        if topic == "/signals" and message["step"] == step:
            edit(next(row for row in message["agents"] if row["id"] == agent))

    return change


def nudge(signal):
    def edit(row):
        row[signal][0] += 1e-6

    return edit


class Listener:
    """A recorder on a net's broker. It does not hear the messages that `deaf` picks."""

    def __init__(self, net, path, deaf=lambda topic, payload: False):
        self.recorder = Recorder(path, TOPICS, force=False)
        self._net, self._path, self._deaf = net, path, deaf
        for topic, payload in net.retained.items():
            self.recorder.feed(topic, payload, True, net.now)
        self._publish, net.publish = net.publish, self._hear
        self._tick()

    def finish(self):
        self._net.result()
        self._net.until(lambda: self.recorder.finished)
        self.recorder.close()
        return load_recording(self._path)

    def _hear(self, topic, payload, *rest):
        if self._net.broker_up and not self._deaf(topic, payload):
            self.recorder.feed(topic, payload, False, self._net.now)
        self._publish(topic, payload, *rest)

    def _tick(self):
        self.recorder.tick(self._net.now)
        self._net.after(0.2, self._tick)
