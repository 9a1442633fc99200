"""A run that `kill -9` interrupted under a release goes on from its state folder."""

import shutil

import pytest

from promises.outcomes import assert_holds, over_a_broker
from promises.release import cases


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), cases("interrupted"), ids=str)
async def test_an_interrupted_run_resumes_to_the_released_result(release, name, h2sync, tmp_path):
    state = shutil.copytree(release.fixtures / "state" / name, tmp_path / "state")
    options = "--state", state, "--processes", "1", "--json"
    result = await h2sync("run", release.scenario(name), *options).json()
    assert_holds(result, release.stored("state")[name])
    uninterrupted = over_a_broker(release.stored("scenarios")[name])
    assert_holds(result | {"resumed_at": None}, uninterrupted, tolerance=1e-9)
