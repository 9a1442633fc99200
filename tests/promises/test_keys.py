"""A program that reads the release's JSON, topics or routes finds all that it read."""

import pytest

from promises import keys
from promises.outcomes import stored


@pytest.mark.slow
async def test_every_released_json_key_topic_and_route_is_still_there(mosquitto, tmp_path):
    assert list(keys.broken_keys(stored("keys"), await keys.observe(mosquitto, tmp_path))) == []
