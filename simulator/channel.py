"""The part of the links that is not linear: who sends what, and which samples then count."""

import numpy as np

from h2sync.common.arrays import Array
from h2sync.wire.messages.links import LinkModel

from .exchange import Exchange
from .links import Fates, Reception
from .own_controllers import OwnControllers
from .signals import Drive
from .stores import LinkDelays
from .wiring import Flags, Wiring


class Channel:
    """Judges one step at a time, by the rules of `LinkModel`."""

    def __init__(
        self,
        model: LinkModel,
        wiring: Wiring,
        exchange: Exchange,
        reception: Reception,
        controllers: OwnControllers | None,
        may_be_silent: bool,
    ) -> None:
        self._model, self._wiring, self._exchange = model, wiring, exchange
        self._reception, self._controllers = reception, controllers
        agents, links = len(wiring.names), len(wiring.senders)
        self.by_value = may_be_silent or model.threshold is not None
        """Whether the signals decide when agents send."""
        self.linear = not self.by_value and model.quantum is None and model.range is None
        """Whether the seed and the step alone decide what is sent and what arrives."""
        self._last: Array | None = None
        self._last_step = np.zeros(agents, dtype=np.int64)
        self._far: Flags = np.zeros(links, dtype=bool)
        self._news = LinkDelays(wiring.delays, 2)
        self._accepted: Array | float = 0.0
        self._any_accepted: Flags = np.zeros(links, dtype=bool)

    def begin(self, first: int, fates: Fates) -> None:
        """Take the fates of a block of steps, which `judge` turns into what really happened."""
        self._step, self._first, self._fates = first, first, fates

    def judge(self, sample: Array, y: Array, drive: Drive) -> Array:
        """The terms that the receivers use at the next step of the block."""
        step, exchange, fates = self._step, self._exchange, self._fates
        row, self._step = step - self._first, step + 1
        missed = fates.missed[row]
        absent = None if fates.absent is None else fates.absent[row]
        unsent = between = None if fates.between is None else fates.between[row]
        own = sample
        if not self.linear:
            assert fates.published is not None
            assert absent is not None
            own = self._send(step, sample, fates.published[row])
            silent, far = self._tell(y, fates.published[row])
            absent |= far
            unsent = silent & ~absent
            missed &= ~(absent | silent)
        theirs = exchange.pair(own, drive)
        used = exchange.terms(theirs)
        missed[:], filled = self._reception.step(step, missed, absent, unsent, used)
        gone = missed if absent is None else missed | absent
        gone = gone if unsent is None else gone | unsent
        if self.by_value:
            assert absent is not None
            assert unsent is not None
            stands = gone & ~absent
            if self._model.threshold is None:
                stands = unsent if between is None else unsent & ~between
            self._accepted = theirs = np.where(gone, self._accepted, theirs)
            self._any_accepted = (self._any_accepted | ~gone) & ~absent
            filled = filled & ~stands
            if (stands := stands & self._any_accepted & self._reception.alive).any():
                used, gone = exchange.terms(theirs), gone & ~stands
        if self._controllers is not None:
            self._controllers.arrive(own, theirs, ~gone)
        return np.where(gone, exchange.stand_ins() * filled, used) if gone.any() else used

    def _send(self, step: int, sample: Array, published: Flags) -> Array:
        """Each agent's own sample, as it pairs it. `published` loses those that send nothing."""
        model, last = self._model, self._last
        if model.quantum is not None:
            sample = np.rint(sample / model.quantum) * model.quantum
        if not self.by_value:
            return sample
        silent = [] if self._controllers is None else self._controllers.silent
        published[silent] = False
        if last is not None and model.threshold is not None:
            moved = (np.abs(sample - last) > model.threshold).any(axis=0)
            published &= moved | (step - self._last_step >= (model.silence or np.inf))
            self._last_step[published] = step
        self._last = last = sample if last is None else np.where(published, sample, last)
        if model.threshold is not None:
            return last
        own = sample.copy()
        own[:, silent] = last[:, silent]
        return own

    def _tell(self, y: Array, published: Flags) -> tuple[Flags, Flags]:
        """The links on which nothing was sent, and those out of range, at the step that is due."""
        model, wiring = self._model, self._wiring
        sent = published[wiring.senders]
        if model.range is not None:
            places = y[model.positions]
            apart = places.take(wiring.receivers, axis=1) - places.take(wiring.senders, axis=1)
            far = np.sqrt((apart * apart).sum(axis=0)) >= model.range
            self._far = np.where(sent, far, self._far)
        if not self._news.lines:
            return ~sent, self._far
        silent, far = self._news.push(np.array([~sent, self._far], dtype=np.float64)) > 0
        return silent, far
