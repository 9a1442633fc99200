"""A program that reads a release's JSON, topics or routes finds all that it read."""

import pytest

from promises import keys
from promises.release import RELEASES


@pytest.mark.slow
@pytest.mark.parametrize("network", keys.NETWORKS)
async def test_every_released_json_key_topic_and_route_is_still_there(network, mosquitto, tmp_path):
    present = await keys.observe(network, mosquitto, tmp_path)
    broken = {
        release.commit: list(keys.broken_keys(release.stored(f"keys/{network}"), present))
        for release in RELEASES
        if network in release.networks
    }
    assert broken
    assert not any(broken.values()), broken
