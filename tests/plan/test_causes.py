"""A run that diverges, or ends unsettled, names the real cause."""

import re

import numpy as np
import pytest

from h2sync import api
from helpers.memory_network import MemoryNetwork, manifest_of
from helpers.plants import CART, DRAG, INVERTED, PINNED, RING, following

UNSTABLE = {"plant": {"A": [[1]], "B": [[1]], "C": [[1]]}, "run": {"step": 0.05, "duration": 200}}
UNSTABLE |= {"graph": {"family": "path", "size": 2}, "reference": {"pinned": [1, 2]}}


def over_the_network(tables):
    net = MemoryNetwork(manifest_of(tables)).start_all()
    net.until(lambda: net.ended, 1e4)
    if net.coordinator.error is not None:
        raise net.coordinator.error
    return net.result()


@pytest.mark.parametrize("run", [api.simulate, over_the_network])
@pytest.mark.parametrize(
    ("fault", "cure", "cause"),
    [
        (
            {"agents": {"all": {"u_min": -0.1, "u_max": 0.1, "x0": [1]}}},
            {"agents": {"all": {"u_min": -9, "u_max": 9, "x0": [1]}}},
            "The input limits of agents? .* widen u_min and u_max",
        ),
        (
            {"outages": [{"agent": "2", "duration": 150}], "reference": {"pinned": [1]}},
            {"outages": [{"agent": "2", "duration": 1}], "reference": {"pinned": [1]}},
            "An outage left agents .* shorten it",
        ),
        (
            {"agents": {"all": {"controller": {"law": "u = -50*diff(y)"}}}},
            {"agents": {"all": {"controller": {"law": "u = -3*diff(y)"}}}},
            "The actual network is not stable.* Check the controller's signs and gains",
        ),
    ],
)
def test_a_run_that_diverges_names_its_cause_and_the_cure_works(run, fault, cure, cause):
    with pytest.raises(api.RunError, match=cause) as error:
        run(UNSTABLE | fault)
    assert ". Or " not in str(error.value)
    assert api.simulate(UNSTABLE | cure).tracking_error < 1e-6


def test_a_static_gain_that_is_too_high_is_named_as_the_cause():
    agents = {"all": {"controller": {"use": "static", "gain": 50}}}
    with pytest.raises(api.RunError, match=r"not stable.* Check the controller's signs and gains"):
        api.simulate(UNSTABLE | {"agents": agents})


@pytest.mark.parametrize("run", [api.simulate, over_the_network])
def test_switches_that_cut_an_agent_off_are_named_and_not_the_gains(run):
    tables = {"graph": {"family": "path", "size": 3}, "run": {"step": 0.05}}
    tables["agents"] = {"all": {"controller": {"law": "u = -diff(y)"}}, "3": {"x0": [0, 1]}}
    tables["plant"] = CART | {"C": [1, 1]}
    (caveat,) = run(tables | {"switches": [{"edges": [[1, 2]]}]}).caveats
    assert "switches cut agent 3 off for good" in caveat
    assert "gains" not in caveat


def heavier(t, x, u, d):
    return np.array([x[1], -0.08 * x[1] + u[0]])


@pytest.mark.parametrize("own", [{"use": "linear", "A": [[0, 1], [0, -0.08]]}, {"use": heavier}])
def test_a_lasting_error_of_one_car_names_integral_action(own):
    tables = following(DRAG, 0.1, 100) | {"targets": [{"within": 10, "value": {"speed": 20}}]}
    tables["agents"] = {"all": {"x0": [0, 0]}, "2": {"plant": own}}
    result = api.simulate(tables)
    assert result.tracking_error > 0.5
    assert "design.integral = true" in result.caveats[-1]
    assert "longer" not in result.caveats[-1]
    cured = api.simulate(tables | {"design": {"integral": True}})
    assert cured.tracking_error < 1e-4
    assert not any("nothing disturbed" in text for text in cured.caveats)


@pytest.mark.parametrize("run", [api.simulate, over_the_network])
def test_a_run_that_ends_unsettled_names_its_long_time_constant(run):
    tables = {"plant": INVERTED, "run": {"step": 0.01, "duration": 10}} | PINNED
    (caveat,) = run(tables).caveats
    assert "time constant is 156 s" in caveat
    longer = float(re.search(r"about (\S+) s to settle", caveat)[1])
    assert not api.simulate(tables | {"run": {"step": 0.01, "duration": 2 * longer}}).caveats


def test_a_short_run_of_a_quick_network_gets_no_word_on_its_time_constant():
    assert not api.simulate({"plant": CART, "graph": RING, "run": {"duration": 5}}).caveats
