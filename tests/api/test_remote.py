"""An operator's requests, against a plain client that plays the coordinator."""

import asyncio
import json

from h2sync.api import Remote, simulate
from helpers.support import eventually, listener, paper


async def test_stop_keeps_a_result_that_comes_before_its_answer(mosquitto):
    result = simulate(paper(duration=0.1))
    async with (
        listener(mosquitto.port, "h2sync/demo/command") as coordinator,
        Remote(broker=mosquitto.url) as remote,
    ):
        stopping = asyncio.create_task(remote.stop())
        await eventually(lambda: coordinator.heard)
        await coordinator.publish("h2sync/demo/result", result.encode())
        # The first answer is lost, so the request comes again.
        await eventually(lambda: len(coordinator.heard) > 1)
        token = json.loads(coordinator.heard[1].payload)["id"]
        answer = {"v": 1, "accepted": True, "step": 10, "id": token}
        await coordinator.publish("h2sync/demo/reply", json.dumps(answer))
        assert await stopping == result
