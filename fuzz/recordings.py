"""Fuzzes the reader of recordings: `python fuzz/recordings.py CORPUS -max_total_time=600`.

A new CORPUS folder is filled with short runs first. An input is an MCAP file, or else one
message per line, which spares the fuzzer the lengths and checksums. Loading, exporting and
replaying it must end quickly, in bounded memory, and raise nothing but `RecordingError`.
"""

import contextlib
import json
import logging
import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer

with atheris.instrument_imports(include=["h2sync"]):
    from h2sync.monitor import RecordingError, export, load_recording, replay
    from h2sync.monitor.recording import reader
    from h2sync.monitor.recording.format import CHANNELS
    from h2sync.monitor.timeline import marks

# A gap of the size that is allowed is slow to fill in, and shows nothing new.
reader._MOST_BLANKS = 20_000
TOPICS = list(CHANNELS)
FOLDER = tempfile.TemporaryDirectory()
FILE, TABLE = Path(FOLDER.name, "run.mcap"), Path(FOLDER.name, "run.csv")
VALUE = re.compile(rb'-?\d[\d.e+-]*|"[^"]*"(?!:)|true|false|null|\[[^][{}]*\]')
ODD = [0, 1, -1, 2, 3, 40, 2**31, 2**62, 2**63 - 1, 1e300, -1e300, 1e-300, True, None, [], [[]], {}]
ODD += ["", "1", "2", "reference", "zero", "predict", "=x/\n", "站", ["1"], [1.0], [1, 2, 3, 4]]
LABELS = b"generation", b"revision", b"missed", b"sent", b"memory", b"own_controller", b"turns"
LABELS += b"unsent", b"absent", b"quiet", b"unsensed", b"same_step"

PLAIN = {
    "plant": {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C1": [[1, 0]], "states": ["p", "v"]},
    "graph": {"family": "path", "size": 2},
    "run": {"step": 0.1, "duration": 0.5, "delay": 1},
    "disturbances": [{"agent": "1", "kind": "noise", "value": [1, 1, 1], "at": 0.1}],
}
LAW = {"states": {"v": 0}, "law": "v+ = past(diff(v), 0.2) - sensed(y)\nu = v"}
FEATURES = [
    {},
    {"graph": {"family": "path", "size": 2, "directed": True}, "design": {"integral": True}},
    {
        "reference": {"pinned": ["1"], "x0": [0, 1]},
        "targets": [{"at": 0.1, "within": 0.3, "value": {"v": 2}}],
        "formations": [{"at": 0, "within": 0.3, "offsets": {"2": [-1, 0]}}],
    },
    {
        "links": {"loss": 0.4, "burst": 2, "max_difference": 9},
        "outages": [{"agent": "2", "at": 0.1, "duration": 0.1, "every": 0.2}],
    },
    {"agents": {"2": {"controller": {"use": "static", "gain": [[0.5]]}, "u_max": [0.1]}}},
    {
        "agents": {"all": {"controller": LAW}},
        "goal": {"error": "diff(x) + [1; 0]*mean(u)"},
        "links": {"threshold": 0.1, "quantum": 0.01, "override": [{"agent": "1", "delay": 1}]},
    },
    {
        "plant": PLAIN["plant"] | {"positions": ["p"]},
        "reference": {"pinned": ["1"]},
        "goal": {"error": "y - leader(y)"},
        "links": {"every": 2, "latency": [0, 0.3], "range": 5},
        "switches": [{"at": 0.2, "edges": []}],
    },
]


def write(path, messages, **options):
    with path.open("wb") as file:
        writer = Writer(file, enable_crcs=False, **options)
        writer.start()
        ids = {
            each: writer.register_channel(each, "json", 0, {"h2sync.format": "3"})
            for each in TOPICS
        }
        for topic, data in messages:
            writer.add_message(ids[topic], 0, data, 0)
        writer.finish()


def from_lines(data):
    for line in filter(None, data.splitlines()):
        topic, text = TOPICS[line[0] % len(TOPICS)], line[1:]
        inner = topic in ("/manifest", "/result")
        yield topic, json.dumps({"json": text.decode(errors="ignore")}).encode() if inner else text


def seed(corpus):
    from h2sync.api import simulate

    for number, features in enumerate(FEATURES):
        simulate(PLAIN | features, out=FILE, force=True)
        with FILE.open("rb") as file:
            found = make_reader(file).iter_messages(log_time_order=False)
            messages = [(channel.topic, message.data) for _, channel, message in found]
        lines = [
            bytes([65 + TOPICS.index(topic)]) + (json.loads(data).get("json", "").encode() or data)
            for topic, data in messages
        ]
        (corpus / f"{number}.txt").write_bytes(b"\n".join(lines))
        method = list(CompressionType)[number % 3]
        write(corpus / f"{number}.mcap", messages, compression=method, chunk_size=3000)


def mutate(data, largest, number):
    """Mostly, replace one JSON value by an odd one, or by another in the input.

    Now and then a line is moved or dropped, or a row gains a key that few rows have.
    """
    rng, values = random.Random(number), list(VALUE.finditer(data))
    if data.startswith(b"\x89") or not values or rng.random() < 0.25:
        return atheris.Mutate(data, largest)
    if rng.random() < 0.15:
        lines = data.splitlines()
        at = rng.randrange(len(lines))
        lines[at : at + rng.randrange(2)] = rng.sample(lines, rng.randrange(2))
        return b"\n".join(lines)[:largest]
    old = rng.choice(values)
    new = json.dumps(rng.choice(ODD)).encode() if rng.random() < 0.7 else rng.choice(values)[0]
    if data.endswith(b'"d":', 0, old.start()) and rng.random() < 0.7:
        new = b'%s,"%s":%s' % (old[0], rng.choice(LABELS), new)
    return (data[: old.start()] + new + data[old.end() :])[:largest]


def check(data):
    if data.startswith(b"\x89"):
        FILE.write_bytes(data)
    else:
        write(FILE, from_lines(data), use_chunking=False)
    with contextlib.suppress(RecordingError):
        recording = load_recording(FILE)
        trace = recording.trace
        marks(trace.timeline, trace.steps, trace.disturbed)
        with np.errstate(all="ignore"):
            views = trace.views()
            assert len(views.gaps(0).actual) == len(views.errors) == len(views.disagreement)
        export(recording, TABLE, force=True)
        json.dumps(replay(recording).to_dict(), allow_nan=False)


if __name__ == "__main__":
    logging.disable()
    for folder in [Path(word) for word in sys.argv[1:] if not word.startswith("-")][:1]:
        if not folder.is_file() and not any(folder.glob("*")):
            folder.mkdir(parents=True, exist_ok=True)
            seed(folder)
    warnings.simplefilter("error", RuntimeWarning)
    limits = ["-max_len=20000", "-mutate_depth=2", "-timeout=60", "-rss_limit_mb=1000"]
    atheris.Setup([sys.argv[0], *limits, *sys.argv[1:]], check, custom_mutator=mutate)
    atheris.Fuzz()
