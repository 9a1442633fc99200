"""Which of the neighbours' samples count, and the tally of those that do not."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from h2sync.common.errors import RunError
from h2sync.wire.messages.plan import Run

from .loop_state import LoopState
from .losses import Losses


class Reception:
    """Of the `missed` samples, `discarded` are those that the run's link model took.

    Those are part of the experiment. Only samples that fail to come make a link `down`, or the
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
