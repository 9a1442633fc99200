"""The releases' scenarios open whole, and give the numbers that they gave."""

import json

import pytest

from h2sync.api import Scenario
from promises.outcomes import assert_holds, outcome
from promises.release import cases

each_scenario = pytest.mark.parametrize(("release", "name"), cases("scenarios"), ids=str)


@each_scenario
def test_a_released_scenario_keeps_its_fingerprint_design_and_result(release, name, tmp_path):
    released, present = release.stored("scenarios")[name], outcome(release.scenario(name), tmp_path)
    # Coordinators take the fingerprint from this mapping, so not even a key may be added.
    assert json.dumps(present["mapping"]) == json.dumps(released["mapping"])
    assert_holds(present, released)


@each_scenario
def test_a_mapping_that_a_release_wrote_is_read_back_unchanged(release, name):
    mapping = release.stored("scenarios")[name]["mapping"]
    assert Scenario.from_dict(mapping).to_dict() == mapping
