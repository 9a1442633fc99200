"""Guarded calls, each in a thread of its own or all in a supervised one."""

import threading

import pytest

from h2sync.agents.usercode.calls import GuardedCalls, Worker
from h2sync.common.errors import ControllerError
from helpers.support import DEADLINE


def supervised(work):
    worker = Worker()

    def shared():
        with worker.shared():
            return work()

    return worker.run(shared)


BOTH = pytest.mark.parametrize("within", [lambda work: work(), supervised], ids=["own", "shared"])


@BOTH
def test_an_endless_loop_is_named_and_then_gives_up_its_core(within):
    ended = threading.Event()

    def spin():
        try:
            while True:
                sum(range(10))
        finally:
            ended.set()

    with pytest.raises(ControllerError, match=r"^the law has been blocked in act for 0\.3 s"):
        within(lambda: GuardedCalls("the law", ControllerError, 0.3).call("act", spin))
    assert ended.wait(DEADLINE)


@BOTH
def test_an_exception_is_named_with_its_line(within):
    with pytest.raises(ControllerError, match=r"failed in act: ZeroDiv.*\(test_calls.py, line"):
        within(lambda: GuardedCalls("the law", ControllerError, 60).call("act", lambda: 1 / 0))


def test_supervised_calls_stay_in_their_thread():
    def work():
        calls = GuardedCalls("the law", ControllerError, 60)
        return calls.call("act", threading.get_ident), threading.get_ident()

    called_in, worked_in = supervised(work)
    assert called_in == worked_in != threading.get_ident()
