"""An agent's phases, and every way from one to another. docs/protocol.md shows this table."""

from typing import Literal

Phase = Literal["idle", "checking", "ready", "running", "done", "failed", "offline"]
Event = Literal["plan", "heard", "unheard", "start", "finish", "leave", "fail", "exit"]

_IN_A_RUN: tuple[Phase, ...] = "checking", "ready", "running", "done"

# An event that has no entry for the present phase changes nothing. "start" counts while checking,
# since an agent that restarts or joins must not wait for a neighbour that is away. "failed" and
# "offline" have no way out: the process ends, and another may take its place.
TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    ("idle", "plan"): "checking",
    ("checking", "heard"): "ready",
    ("ready", "unheard"): "checking",
    ("checking", "start"): "running",
    ("ready", "start"): "running",
    ("running", "finish"): "done",
    **{(phase, "leave"): "idle" for phase in _IN_A_RUN},
    **{(phase, "fail"): "failed" for phase in ("idle", *_IN_A_RUN)},
    **{(phase, "exit"): "offline" for phase in ("idle", *_IN_A_RUN)},
}
