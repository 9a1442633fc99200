"""The release's scenarios open whole, and give the numbers that they gave."""

import json

import pytest

from h2sync.api import Scenario
from promises.outcomes import SCENARIOS, assert_holds, outcome, stored

each_scenario = pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)


@each_scenario
def test_a_released_scenario_keeps_its_fingerprint_design_and_result(path, tmp_path):
    released, present = stored("scenarios")[path.stem], outcome(path, tmp_path)
    # Coordinators take the fingerprint from this mapping, so not even a key may be added.
    assert json.dumps(present["mapping"]) == json.dumps(released["mapping"])
    assert_holds(present, released)


@each_scenario
def test_a_mapping_that_the_release_wrote_is_read_back_unchanged(path):
    mapping = stored("scenarios")[path.stem]["mapping"]
    assert Scenario.from_dict(mapping).to_dict() == mapping
