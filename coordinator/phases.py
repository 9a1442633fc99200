"""The coordinator's phases, and every way from one to another."""

from typing import Literal

Phase = Literal["gathering", "adopting", "checking", "ready", "running", "done", "failed"]
Announced = Literal["gathering", "adopting", "ready", "running", "done", "failed"]
Event = Literal[
    "run found", "agents in", "run known", "run lost", "held", "start", "finished", "failure"
]

TRANSITIONS: dict[tuple[Phase, Event], Phase] = {
    # Agents that are in a run of our scenario outrank the disk, and the disk a new run.
    ("gathering", "run found"): "adopting",
    ("gathering", "agents in"): "checking",
    ("adopting", "run known"): "running",
    # The live run cannot be carried on. It gives way to the one on disk, or to a new one.
    ("adopting", "run lost"): "gathering",
    ("running", "run lost"): "gathering",
    ("checking", "held"): "ready",
    ("checking", "start"): "running",
    ("ready", "start"): "running",
    ("running", "finished"): "done",
    ("gathering", "failure"): "failed",
    ("adopting", "failure"): "failed",
    ("checking", "failure"): "failed",
    ("ready", "failure"): "failed",
    ("running", "failure"): "failed",
}

ENDED: frozenset[Phase] = frozenset({"done", "failed"})


def announced(phase: Phase) -> Announced:
    """The phase as beacons and `Progress` give it, to which the link check is still gathering."""
    return "gathering" if phase == "checking" else phase
