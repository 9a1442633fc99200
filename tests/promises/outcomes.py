"""What whichever h2sync is loaded makes of the stored scenarios."""

import json

import numpy as np

from .release import FIXTURES

SCENARIOS = sorted((FIXTURES / "scenarios").glob("*.toml"))


def outcome(path):
    """A scenario's mapping, its design's figures, and its simulated result."""
    from h2sync.api import design, load, simulate

    scenario = load(path)
    found = design(scenario)
    result = simulate(scenario, design=found).to_dict()
    del result["run"], result["rounds_per_second"], result["caveats"]
    figures = ("F", "G", "step", "cost", "sampled_cost", "bound", "floor")
    return {
        "mapping": scenario.to_dict(),
        "design": {name: np.asarray(getattr(found, name)).tolist() for name in figures},
        "result": result,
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
