"""The certificate under loss, against the mean of seeded runs."""

import numpy as np
import pytest

from h2sync.api import design, simulate

SECONDS, SEEDS = 50, 30


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "directed"), [("predict", False), ("hold", False), ("zero", True)]
)
def test_the_mean_of_lossy_runs_is_the_certified_cost_within_its_error(rule, directed):
    noise = [{"kind": "noise", "agent": str(agent), "value": [1, 1]} for agent in range(1, 5)]
    scenario = {
        "plant": {"A": [[0]], "B": [[1]], "C": [[1]], "input_weight": 0.1, "sensor_noise": 0.1},
        "graph": {"family": "cycle", "size": 4, "directed": directed},
        "agents": {"all": {"x0": [0]}, "2": {"plant": {"use": "linear", "B": [[0.7]]}}},
        "links": {"loss": 0.5, "missing": rule},
        "disturbances": noise,
    }
    run = {"step": 0.05, "delay": 1, "duration": SECONDS}
    found = design(scenario | {"run": run})
    costs = [
        simulate(scenario | {"run": run | {"seed": seed}}, design=found).run_cost / SECONDS
        for seed in range(SEEDS)
    ]
    error = np.std(costs, ddof=1) / np.sqrt(SEEDS)
    assert abs(np.mean(costs) - found.actual.sampled_cost) < 3.5 * error
    lossless = design(scenario | {"run": run, "links": {}}).actual.sampled_cost
    assert abs(np.mean(costs) - lossless) > 3.5 * error
