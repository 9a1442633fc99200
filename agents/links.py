"""Which of the neighbours' samples count, and the tally of those that do not.

A run's link model takes samples away at the receiver, after they have come. Its random draws are
counter-based: a function of a stream's name and a step, with no state to save.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from h2sync.common.errors import RunError
from h2sync.wire.messages.links import LinkModel, Outage
from h2sync.wire.messages.plan import Run

from .loop_state import LoopState

_MASK = 2**64 - 1


class Reception:
    """Screens one agent's incoming samples, and counts the missing ones by sender.

    Of the `missed` samples, `discarded` are those that the run's link model took. Those are
    part of the experiment. Only samples that fail to come make a link `down`. Otherwise the
    coordinator would redesign the gains for an outage that the user asked for.
    """

    def __init__(self, run: Run, agent: str, saved: LoopState):
        self.missed = Counter(saved.missed)
        self.discarded = Counter(saved.discarded)
        self.refusals = Counter(saved.refusals)
        """By sender, how many samples in a row `max_difference` has kept out."""
        self.once_shut = set(saved.once_shut)
        """The senders for which `is_shut` has held at some step."""
        self._timeout = run.hold_steps
        self._losses = Losses(run.links, run.seed, agent) if run.links else None
        self._most = run.links.max_difference if run.links else None
        self._silent: dict[str, int] = {}

    def screen(
        self,
        step: int,
        senders: Sequence[str],
        samples: Sequence[bytes | None],
        own: bytes,
        *,
        begins_with_y: bool,
    ) -> list[bytes | None]:
        """The samples of `step` that the controller gets, with None for each that is missing."""
        kept: list[bytes | None] = []
        silent, self._silent = self._silent, {}
        for name, sample in zip(senders, samples, strict=True):
            discard = self._losses is not None and self._losses.takes(name, step)
            if sample is None:
                self._silent[name] = silent.get(name, 0) + 1
            elif len(sample) != len(own):
                raise RunError(
                    f"at step {step}, its sample has {len(own) // 8} entries, but that of agent "
                    f"{name} has {len(sample) // 8}: give neighbours controllers whose samples fit"
                )
            elif self._most and begins_with_y and not discard:
                discard = _differ(own, sample, self._most)
                if discard:
                    self.refusals[name] += 1
                else:
                    del self.refusals[name]
                if self.is_shut(name):
                    self.once_shut.add(name)
            kept.append(None if discard else sample)
            if discard or sample is None:
                self.missed[name] += 1
            if discard:
                self.discarded[name] += 1
        return kept

    def all_came(self) -> None:
        """Stands for `screen` in a run with no link model, when every sample is there and fits."""
        self._silent.clear()

    def is_down(self, sender: str) -> bool:
        """Whether no sample has come in time for longer than the link timeout."""
        return self._silent.get(sender, 0) > self._timeout

    def is_shut(self, sender: str) -> bool:
        """Whether `max_difference` has kept its samples out for longer than the link timeout."""
        return self.refusals[sender] > self._timeout


def _differ(own: bytes, other: bytes, most: list[float]) -> bool:
    count = len(most)
    difference = np.frombuffer(own, count=count) - np.frombuffer(other, count=count)
    return bool((np.abs(difference) > most).any())


class Losses:
    """The packet loss and the outages on the links into one agent.

    With `burst`, loss follows a two-state (Gilbert) model. It depends on the seed, the link and the
    step alone. So it needs no checkpoint, and is the same under both clocks.
    """

    def __init__(self, model: LinkModel, seed: int, receiver: str) -> None:
        self._seed = seed
        self._receiver = receiver
        self._loss = loss = model.loss
        self._after_lost = self._after_kept = loss
        if model.burst is not None:
            self._after_lost = 1 - 1 / model.burst
            self._after_kept = loss / (model.burst * (1 - loss))
        self._all_outages = model.outages
        self._links: dict[str, tuple[int, list[Outage]]] = {}
        self._latest: dict[str, tuple[int, bool]] = {}

    def takes(self, sender: str, step: int) -> bool:
        """Whether the sample that `sender` has sent at `step` is lost."""
        key, outages = self._links.get(sender) or self._learn(sender)
        lost = bool(self._loss) and self._lost(sender, key, step)
        return lost or any(_covers(outage, step) for outage in outages)

    def _learn(self, sender: str) -> tuple[int, list[Outage]]:
        ends = {sender, self._receiver}
        outages = [each for each in self._all_outages if {each.agent, each.other} - {None} <= ends]
        self._links[sender] = _stream(f"loss/{self._seed}/{sender}/{self._receiver}"), outages
        return self._links[sender]

    def _lost(self, sender: str, key: int, step: int) -> bool:
        # The chain's state is found backwards, so that any step can be asked for. A step's draw
        # either settles the state whatever came before, or copies or inverts the state before it.
        # Go back to a step that is settled or known, and count the inversions on the way.
        known = self._latest.get(sender, (-1, False))
        inverted, earlier = False, step
        while earlier != known[0]:
            draw = _uniform(key, earlier + 1)
            lost = draw <= (self._after_kept if earlier else self._loss)
            if not earlier or lost == (draw <= self._after_lost):
                break
            inverted, earlier = inverted != lost, earlier - 1
        else:
            lost = known[1]
        self._latest[sender] = step, lost != inverted
        return lost != inverted


def _covers(outage: Outage, step: int) -> bool:
    since = step - outage.first
    return since >= 0 and (since % outage.period if outage.period else since) < outage.length


@lru_cache(maxsize=8192)
def _stream(name: str) -> int:
    """The key of the stream with this name."""
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


def _uniform(key: int, index: int) -> float:
    """A draw above 0 and up to 1, by SplitMix64."""
    z = (key + index * 0x9E3779B97F4A7C15) & _MASK
    z = ((z ^ z >> 30) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ z >> 27) * 0x94D049BB133111EB) & _MASK
    return (((z ^ z >> 31) >> 11) + 1) / 2**53


def noise(seed: int, agent: str, number: int, channel: int, step: int) -> float:
    """The standard normal draw for one channel of one disturbance."""
    key = _stream(f"{seed}/{agent}/{number}/{channel}")
    radius, angle = _uniform(key, 2 * step + 1), _uniform(key, 2 * step + 2)
    return math.sqrt(-2 * math.log(radius)) * math.cos(2 * math.pi * angle)
