"""The process that a local run starts its agents from.

It reads pickled orders from its parent on standard input, and answers in lines of JSON. Where it
may, it forks one child per order, so numpy is loaded once. The end of standard input ends it and
its children, which is how they learn of a parent's `kill -9`.
"""

import contextlib
import gc
import json
import os
import pickle
import select
import signal
import sys
import threading
import time
import traceback
from dataclasses import dataclass
from typing import Any, NoReturn

from h2sync.common.errors import SettingsError
from h2sync.common.garbage import fewer_collections
from h2sync.wire import Broker
from h2sync.wire.messages.topics import Topics
from h2sync.wire.transport.dialer import ACCEPTED_BY
from h2sync.wire.transport.runner import run_main, wait_for_end

from .serving import serve
from .usercode.sharing import Values, other_code

GRACE = 1.5


@dataclass(frozen=True)
class Order:
    """Start one process with these agents.

    `plants` is a pickled pair of maps by id: of the plants' factories, and of the controllers'.
    `accepted` says that the broker has taken these credentials from the parent.
    `values` are digests of what their code reaches in the parent.
    """

    key: int
    plants: bytes
    broker: Broker
    network: str
    stay: bool
    fork: bool
    path: list[str]
    accepted: bool
    values: Values


def main() -> None:
    """Serve orders until the parent has gone."""
    reports = os.dup(1)
    # What a user's plant prints must not get into the reports.
    os.dup2(2, 1)
    order = _read_order()
    if order is not None and not order.fork:
        _host(order, reports, lifeline=0)
    lifeline, held = os.pipe()
    children: dict[int, int] = {}
    gc.freeze()
    while order is not None:
        if (pid := os.fork()) == 0:
            os.close(held)
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            _host(order, reports, lifeline)
        children[pid] = order.key
        while not select.select([0], [], [], 0.05)[0]:
            _reap(children, reports)
        order = _read_order()
    os.close(held)
    deadline = time.monotonic() + GRACE
    while children and time.monotonic() < deadline:
        time.sleep(0.005)
        _reap(children, reports)
    for pid in children:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def _read_order() -> Order | None:
    size = int.from_bytes(_read(8))
    data = _read(size)
    return pickle.loads(data) if size and len(data) == size else None


def _read(size: int) -> bytes:
    data = b""
    while len(data) < size and (more := os.read(0, size - len(data))):
        data += more
    return data


def _report(reports: int, **fields: Any) -> None:
    with contextlib.suppress(OSError):
        os.write(reports, json.dumps(fields).encode() + b"\n")


def _reap(children: dict[int, int], reports: int) -> None:
    while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        _report(reports, key=children.pop(ended[0]), exit=os.waitstatus_to_exitcode(ended[1]))


def _host(order: Order, reports: int, lifeline: int) -> NoReturn:
    def end_with_parent() -> None:
        wait_for_end(lifeline)
        signal.raise_signal(signal.SIGTERM)
        time.sleep(GRACE)
        os._exit(1)

    def on_error(agent: str | None, error: Exception) -> None:
        _report(reports, key=order.key, agent=agent, error=str(error)[:600])

    code, until_exit = 0, contextlib.ExitStack()
    try:
        _report(reports, key=order.key, pid=os.getpid())
        threading.Thread(target=end_with_parent, daemon=True).start()
        ACCEPTED_BY.update([order.broker] * order.accepted)
        sys.path += [entry for entry in order.path if entry not in sys.path]
        (plants, controllers), topics = pickle.loads(order.plants), Topics(order.network)
        factories = [*plants.values(), *controllers.values()]
        for text in other_code(order.values, factories, "an agent's process"):
            _report(reports, key=order.key, warning=text)
        # Never undone, or the garbage of all agents would be searched just before the exit.
        until_exit.enter_context(fewer_collections(len(plants)))
        run_main(
            serve(
                plants,
                order.broker,
                topics,
                controllers=controllers,
                stay=order.stay,
                on_error=on_error,
            ),
            fast=True,
        )
    except SettingsError as error:
        on_error(None, error)
    except BaseException:  # noqa: BLE001
        traceback.print_exc()
        code = 1
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
