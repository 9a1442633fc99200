"""What whichever h2sync is loaded makes of the stored scenarios."""

import csv
import json

import numpy as np
from mcap.reader import make_reader

_FIGURES = (
    *("F", "G", "step", "cost", "sampled_cost", "bound", "floor", "lambda2", "lambdaN", "stable"),
    *("method", "directed", "leader", "reference", "integral", "missing", "uncovered"),
)
_ACTUAL = ("stable", "cost", "sampled_cost", "max_loss", "loss", "missing")


def attributes(thing, names):
    """Those of `names` that it has, as JSON values. An earlier release has fewer."""
    there = [name for name in names if hasattr(thing, name)]
    return {name: np.asarray(getattr(thing, name)).tolist() for name in there}


def over_a_broker(simulated):
    """What a real run shares with an `outcome`'s result. Only a simulation knows its cost."""
    return {key: value for key, value in simulated["result"].items() if key != "run_cost"}


def outcome(path, folder):
    """A scenario's mapping and fingerprint, its design's figures, and its simulated result."""
    from h2sync.api import design, load, simulate

    scenario = load(path)
    found = design(scenario)
    out = folder / f"{path.stem}.mcap"
    result = simulate(scenario, design=found, out=out).to_dict()
    with out.open("rb") as file:
        *_, manifest = next(make_reader(file).iter_messages("/manifest"))
    return {
        "mapping": scenario.to_dict(),
        "fingerprint": json.loads(json.loads(manifest.data)["json"])["run"]["fingerprint"],
        "design": attributes(found, _FIGURES),
        "actual": attributes(getattr(found, "actual", None), _ACTUAL),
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
        "trace": attributes(getattr(recording, "trace", None), ("offset", "reference")),
        "npz": shapes,
        "csv": {"rows": len(rows), "last": rows[-1]},
    }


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
