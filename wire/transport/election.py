"""Electing the one of several brokers that a network uses. It has no sockets: `failover` does.

Each process listens on all brokers that it can reach, and works on one of them, its home. Members
repeat the latest **call** on all of them, and mark it `here` on their home. So a broker is known
by what is heard on it, and members may list the brokers in any order and under any names.

- The call with the highest (term, token) counts, and everyone goes where it is marked `here`.
  The nodes of a cluster pass it on to each other, so there nobody has to move.
- A member that cannot go there makes a call with a higher term, on a broker that it can reach.
  Terms only rise, so a broker that returns draws nobody back, and no two halves stay apart.
- Nothing is retained: once all members have ended, the next run begins on the first broker.
"""

import math
import random

from h2sync.common.errors import MessageError
from h2sync.wire.messages.codec import Count, Message, Token

_BEAT = 0.1
_PERIOD = 0.4, 0.8
"""A call is repeated after a random time in this range, unless somebody else has done it."""
_LISTEN = 1.0
"""A newcomer listens for longer than that before it chooses."""
_ECHO = 0.1
"""Time for a call to pass between the nodes of a cluster."""
_GRACE = 0.3
"""Time for a broken connection to be made again."""
_STALE = 3.0
_FIRST_WAIT, _LONGEST_WAIT = 1.5, 12.0
_CALM = 60.0
_LAST_TERM = 2**62
_MOST_KEPT = 1000


class Call(Message, frozen=True):
    """A vote for a broker. `id` tells one publication from every other."""

    term: Count
    token: Token
    here: bool
    id: Token


class Election:
    """One process's choice among `count` brokers, which it numbers in its own order.

    Its owner reports each event and then calls `tick`, as it does at `wake`. It publishes
    `outbox`, a list of (broker, payload), and keeps the process connected to `home`. Only an
    election that `speaks` makes and repeats calls: a monitor follows the network, and never moves
    it. `unheard` says that the home does not pass calls on, so that the order of the list decides.
    """

    def __init__(self, count: int, token: str, now: float, *, speaks: bool = True) -> None:
        self.home: int | None = None
        self.outbox: list[tuple[int, bytes]] = []
        self.wake = now
        self.unheard = False
        self._speaks = speaks
        self._random = random.Random(token)
        self._untried = set(range(count))
        self._reachable: set[int] = set()
        self._read_at, self._time = now, 0.0
        self._best: tuple[int, str] | None = None
        # Invariant: `here` is said only while `_joined`, that is where the best call was made or
        # has been heard as `here`. Otherwise one call could name two brokers.
        self._joined = False
        self._here_at: dict[int, float] = {}
        self._due: dict[int, float] = {}
        self._heard_at = self._home_heard_at = 0.0
        self._homeless_since = math.inf
        self._attempts, self._attempted_at = 0, 0.0
        self._at_home: dict[str, float] = {}
        self._elsewhere: dict[str, float] = {}

    def speak(self) -> None:
        """From now on, this process holds a member of the network."""
        self._speaks = True

    def reached(self, broker: int, now: float) -> None:
        """We can read and write on `broker`."""
        self._advance(now)
        self._untried.discard(broker)
        self._reachable.add(broker)
        self._attempts = 0
        self._elsewhere.clear()
        if broker == self.home:
            self._home_heard_at = self._time

    def lost(self, broker: int, now: float) -> None:
        """`broker` is gone, or cannot be reached."""
        self._advance(now)
        self._untried.discard(broker)
        self._reachable.discard(broker)
        self._here_at.pop(broker, None)
        self._elsewhere.clear()

    def receive(self, broker: int, payload: bytes, now: float) -> None:
        """A payload has come on `broker`'s topic `meet`. It may be our own, or malformed."""
        self._advance(now)
        try:
            call = Call.decode(payload)
        except MessageError:
            return
        key = call.term, call.token
        if call.term > _LAST_TERM or (self._best is not None and key < self._best):
            return
        if key != self._best:
            self._adopt(key)
        self._heard_at = self._time
        if call.here or broker != self.home:
            self._due[broker] = self._time + self._random.uniform(*_PERIOD)
        if broker == self.home:
            self._home_heard_at, self.unheard = self._time, False
        if call.here:
            self._here_at[broker] = self._time
            self._joined |= broker == self.home
            seen = self._at_home if broker == self.home else self._elsewhere
            if len(seen) < _MOST_KEPT:
                seen.setdefault(call.id, self._time)

    def tick(self, now: float) -> None:
        """Choose the home, and repeat the call where that is due."""
        self._advance(now)
        self.wake = now + _BEAT
        if not self._speaks and self._time > self._heard_at + _STALE:
            # The run has ended, and the next will count its terms from 1 again.
            self._adopt(None)
        if not self._reachable:
            self._homeless_since = math.inf
        elif self._joined and self.home in self._reachable:
            self._homeless_since = math.inf
            self._check_home()
        else:
            self._homeless_since = min(self._homeless_since, self._time)
            self._find_home(self._time - self._homeless_since)
        if self._speaks and self._joined and self.home in self._reachable:
            self._repeat()

    def _advance(self, now: float) -> None:
        """Our own time leaves out that in which the process was stopped, and could not listen."""
        self._time += min(now - self._read_at, 3 * _BEAT)
        self._read_at = now

    def _adopt(self, key: tuple[int, str] | None) -> None:
        if key is not None and self.home is not None:
            self._homeless_since = math.inf
        self._best, self._joined = key, False
        self._here_at, self._due, self._elsewhere = {}, {}, {}

    def _find_home(self, waited: float) -> None:
        places = [b for b in sorted(self._reachable) if self._is_fresh(self._here_at.get(b))]
        first = min(self._reachable)
        if self.home is None:
            only = not self._speaks and not self._untried and len(self._reachable) == 1
            if waited < _LISTEN and not only and 0 not in places:
                return
        elif waited < (_ECHO if places else _GRACE):
            return
        if places:
            self._move(places[0], joined=True)
        elif not self._speaks:
            if self._best is None or self.home not in self._reachable:
                self._move(first, joined=False)
        elif self._joined or self._best is None:
            self._make_call(first)
        elif self.home is None or waited >= self._wait():
            # The network is where we cannot go. It may be unable to come to our first choice,
            # or to any, so later attempts are rarer, and try the others.
            others = sorted(self._reachable)
            self._make_call(self._random.choice(others) if self._attempts else first)
            self._attempts, self._attempted_at = self._attempts + 1, self._time

    def _wait(self) -> float:
        if self._time > self._attempted_at + _CALM:
            self._attempts = 0
        return min(_LONGEST_WAIT, _FIRST_WAIT * 2.0 ** min(self._attempts, 8))

    def _check_home(self) -> None:
        if not self._speaks:
            return
        self.unheard = not self._is_fresh(self._home_heard_at)
        if self.unheard and self.home != min(self._reachable):
            self._make_call(min(self._reachable))
        # Calls that are `here` elsewhere, and never reach our broker, mean a split cluster.
        self._elsewhere = {
            name: at
            for name, at in self._elsewhere.items()
            if name not in self._at_home and self._time < at + 2 * _STALE
        }
        self._at_home = {n: at for n, at in self._at_home.items() if self._time < at + 2 * _STALE}
        if sum(not self._is_fresh(at) for at in self._elsewhere.values()) > 1:
            self._make_call(self._random.choice(sorted(self._reachable)))

    def _is_fresh(self, moment: float | None) -> bool:
        return moment is not None and self._time < moment + _STALE

    def _make_call(self, broker: int) -> None:
        self._adopt(((self._best[0] if self._best else 0) + 1, self._token()))
        self._move(broker, joined=True)

    def _move(self, broker: int, *, joined: bool) -> None:
        if broker != self.home:
            self._elsewhere.clear()
        self.home, self._joined, self._home_heard_at = broker, joined, self._time

    def _repeat(self) -> None:
        assert self._best is not None
        for broker in sorted(self._reachable):
            if self._time >= self._due.get(broker, 0.0):
                self._due[broker] = self._time + self._random.uniform(*_PERIOD)
                call = Call(*self._best, here=broker == self.home, id=self._token())
                self.outbox.append((broker, call.encode()))

    def _token(self) -> str:
        return f"{self._random.getrandbits(64):016x}"
