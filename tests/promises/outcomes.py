"""What whichever h2sync is loaded makes of the stored scenarios."""

import csv
import json

import numpy as np
from mcap.reader import make_reader

from .release import FIXTURES

SCENARIOS = sorted((FIXTURES / "scenarios").glob("*.toml"))


def outcome(path, folder):
    """A scenario's mapping and fingerprint, its design's figures, and its simulated result."""
    from h2sync.api import design, load, simulate

    scenario = load(path)
    found = design(scenario)
    out = folder / f"{path.stem}.mcap"
    result = simulate(scenario, design=found, out=out).to_dict()
    with out.open("rb") as file:
        *_, manifest = next(make_reader(file).iter_messages("/manifest"))
    del result["run"], result["rounds_per_second"], result["caveats"]
    figures = ("F", "G", "step", "cost", "sampled_cost", "bound", "floor")
    return {
        "mapping": scenario.to_dict(),
        "fingerprint": json.loads(json.loads(manifest.data)["json"])["run"]["fingerprint"],
        "design": {name: np.asarray(getattr(found, name)).tolist() for name in figures},
        "result": result,
    }


def contents(path, folder):
    """All that a recording holds, as loaded and as exported."""
    from h2sync.api import export, load_recording

    recording = load_recording(path)
    export(recording, folder / "run.npz")
    export(recording, folder / "run.csv")
    arrays = ("step", "time", "x", "w", "u", "y", "d", "recorded", "disagreement")
    with np.load(folder / "run.npz") as exported:
        shapes = {name: list(exported[name].shape) for name in exported}
    with (folder / "run.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: getattr(recording, name).tolist() for name in arrays} | {
        "agents": list(recording.agents),
        "missed": [list(miss) for miss in recording.missed],
        "gaps": [[gap.agent, gap.first, gap.end] for gap in recording.gaps],
        "events": [[each.step, each.kind, each.agent, each.text] for each in recording.events],
        "scenario": recording.scenario,
        "result": recording.result.to_dict(),
        "cut": recording.cut,
        "npz": shapes,
        "csv": {"rows": len(rows), "last": rows[-1]},
    }


def stored(name):
    return json.loads((FIXTURES / f"{name}.json").read_text(encoding="utf-8"))


def assert_holds(actual, expected, tolerance=1e-7, where=""):
    """`actual` has all of `expected`, with numbers to rounding. It may have further keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert key in actual, f"{where}/{key} is gone"
            assert_holds(actual[key], value, tolerance, f"{where}/{key}")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), where
        for index, value in enumerate(expected):
            assert_holds(actual[index], value, tolerance, f"{where}/{index}")
    elif isinstance(expected, float):
        np.testing.assert_allclose(actual, expected, tolerance, tolerance, err_msg=where)
    else:
        assert actual == expected, where
