"""Runs a broker on loopback until standard input ends. It is run as a script.

Usage: keeper.py PORT [MOSQUITTO]. If the broker cannot run, the reason goes to standard output.
"""

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

_CONFIGURATION = """\
listener {port} 127.0.0.1
allow_anonymous true
persistence false
set_tcp_nodelay true
# The coordinator hears from every agent at once, and a large network's manifest takes megabytes.
max_queued_messages 1000000
max_packet_size 33554432
sys_interval 0
log_type error
"""


def _keep_mosquitto(port: int, program: str) -> None:
    with tempfile.TemporaryDirectory(prefix="h2sync-broker-") as folder:
        configuration, log = Path(folder, "mosquitto.conf"), Path(folder, "log")
        configuration.write_text(_CONFIGURATION.format(port=port))
        with log.open("wb") as output:
            broker = subprocess.Popen(
                [program, "-c", configuration],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

        def end_with_parent() -> None:
            os.read(0, 1)
            broker.kill()

        threading.Thread(target=end_with_parent, daemon=True).start()
        if broker.wait() > 0:
            print(log.read_text(errors="replace")[-500:])


async def _keep_amqtt(port: int) -> None:
    from amqtt.broker import Broker

    from h2sync.wire.transport.runner import wait_for_end

    class Mended(Broker):  # type: ignore[misc]
        """amqtt 0.12 sends each new client the retained messages of everyone's subscriptions.

        A client that publishes and leaves, as mosquitto_pub does, then closes with unread data.
        That resets the connection, and its message is lost.
        """

        async def _publish_retained_messages_for_subscription(
            self, subscription: tuple[str, int], session: Any
        ) -> None:
            if any(each is session for each, _ in self._subscriptions.get(subscription[0], ())):
                await super()._publish_retained_messages_for_subscription(subscription, session)

    logging.disable()
    broker = Mended(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
            "plugins": {
                "amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}
            },
        }
    )
    try:
        await broker.start()
        await asyncio.to_thread(wait_for_end, 0)
    except Exception as error:  # noqa: BLE001
        print(error.__cause__ or error, flush=True)
    os._exit(0)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        _keep_mosquitto(int(sys.argv[1]), sys.argv[2])
    else:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_keep_amqtt(int(sys.argv[1])))
