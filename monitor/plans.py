"""What the manifests of one run add up to."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2sync.common.limits import LAST_STEP
from h2sync.wire.messages.manifest import Change, Manifest
from h2sync.wire.messages.plan import Member, Plan
from h2sync.wire.messages.topics import check_name

from .names import Names

Flags = NDArray[np.bool_]
Integers = NDArray[np.int64]
SIGNALS = "xwuyd"


def signal_sizes(manifest: Manifest) -> tuple[int, int, int, int, int]:
    """The lengths of x, w, u, y and d. That of w is the H2 controller's."""
    n, m, p = manifest.run.sizes
    return n, n + 2 * m * manifest.run.integral, m, p, len(manifest.latest.revision.E[0])


class Plans:
    """A run's revisions. A manifest drops old ones, so they are collected here.

    `changes`, `members` and `scenarios` go by revision number, ascending. `places` numbers every
    agent that was ever a member. Spans of steps run from `first` to just before `end`.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.run = manifest.run
        self.sizes = signal_sizes(manifest)
        self.names = Names.of(manifest)
        self.places: dict[str, int] = {}
        self.changes: dict[int, Change] = {}
        self.members: dict[int, dict[str, Member]] = {}
        self.scenarios: dict[int, dict[str, Any]] = {}
        self.take(manifest)

    def take(self, manifest: Manifest) -> None:
        """Add a manifest's new revisions. It raises ValueError if they do not fit this run."""
        if not manifest.run.is_same(self.run) or signal_sizes(manifest) != self.sizes:
            raise ValueError("it is of another run")
        for name in manifest.members:
            check_name(name)
        known = max(self.changes, default=-1)
        for change in manifest.changes:
            if change.revision.number > known:
                # A manifest checks shapes against its first revision, and a plan against its own.
                member = manifest.members[change.agents[0]]
                Plan("", 0, "", self.run, member, [manifest.latest.revision, change.revision])
        self.scenario = manifest.scenario
        for name in manifest.members:
            self.places.setdefault(name, len(self.places))
        for change in manifest.changes:
            if (number := change.revision.number) > known:
                known, self.changes[number] = number, change
                self.members[number] = {name: manifest.members[name] for name in change.agents}
                self.scenarios[number] = manifest.scenario

    @property
    def latest(self) -> Change:
        """The newest revision."""
        return next(reversed(self.changes.values()))

    def reigns(self, first: int, end: int) -> list[tuple[int, slice]]:
        """The revisions that are planned for these steps, each with its rows among them."""
        found, stop = [], end
        for number, change in reversed(self.changes.items()):
            oldest = number == next(iter(self.changes))
            start = first if oldest else max(first, min(change.revision.step, LAST_STEP))
            if start < stop:
                found.append((number, slice(start - first, stop - first)))
                stop = start
            if stop == first:
                break
        return found[::-1]

    def membership(self, first: int, end: int) -> Flags:
        """Who is a member, by step and agent."""
        member = np.zeros((end - first, len(self.places)), dtype=bool)
        for number, rows in self.reigns(first, end):
            member[rows, [self.places[name] for name in self.members[number]]] = True
        return member


def stretches(flags: Flags) -> list[tuple[int, int]]:
    """The first index and the end of each unbroken stretch of True."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
