"""Runs a broker on loopback until standard input ends. It is run as a script.

Usage: keeper.py PORT [MOSQUITTO FOLDER]. The folder is an empty one of its own, which it removes.
If the broker cannot run, the reason goes to standard output.
"""

import asyncio
import contextlib
import logging
import os
import re
import shutil
import subprocess
import sys
import threading
import time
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


def socket_in(folder: Path) -> Path:
    """Where Mosquitto has its Unix socket, if it has one. That is there before the port is."""
    return folder / "run" / "socket"


def _keep_mosquitto(port: int, program: str, folder: Path) -> None:
    settings, path, log = _CONFIGURATION.format(port=port), socket_in(folder), folder / "log"
    try:
        broker = None
        if _prepare_socket(path):
            broker = _start_mosquitto(program, f"listener 0 {path}\n{settings}", log)
            while broker.poll() is None and not path.is_socket():
                time.sleep(0.01)
        # Mosquitto 1 has no Unix sockets, and a later one may be built or confined without them.
        if broker is None or ((broker.returncode or 0) > 0 and not path.is_socket()):
            broker = _start_mosquitto(program, settings, log)
        if broker.wait() > 0:
            print(log.read_text(errors="replace")[-500:])
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _prepare_socket(path: Path) -> bool:
    """Whether Mosquitto may get a Unix socket there. It would cut a name with a space short."""
    if sys.platform != "linux" or not re.fullmatch(r"[\w/.-]{1,100}", str(path), re.ASCII):
        return False
    path.parent.mkdir(0o700)
    if os.geteuid() == 0:
        # It changes to the first of these users that exists, before it listens.
        path.parents[1].chmod(0o711)
        for user in ("mosquitto", "nobody"):
            with contextlib.suppress(LookupError, OSError):
                shutil.chown(path.parent, user)
                break
    return True


def _start_mosquitto(program: str, settings: str, log: Path) -> "subprocess.Popen[bytes]":
    configuration = log.with_name("mosquitto.conf")
    configuration.write_text(settings)
    with log.open("wb") as output:
        broker = subprocess.Popen(
            [program, "-c", configuration], stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )

    def end_with_parent() -> None:
        os.read(0, 1)
        broker.kill()

    threading.Thread(target=end_with_parent, daemon=True).start()
    return broker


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
        _keep_mosquitto(int(sys.argv[1]), sys.argv[2], Path(sys.argv[3]))
    else:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(_keep_amqtt(int(sys.argv[1])))
