"""The rules for a missing sample: the link's last pair (`hold`), none (`zero`), or a prediction."""

from collections.abc import Callable, Sequence

from .base import Heard, Term

# `predict` goes on for this many link timeouts. If it ended sooner, a link that comes and goes
# could make a stable network diverge. It must end, since nothing corrects the prediction.
_TIMEOUTS = {"hold": 1, "predict": 10}

Predictor = Callable[[int, bytes, int], bytes]
"""A pair for the link at this index, from our sample and its lag."""


class Substitutes:
    """Turns what each link gives into a pair: our sample and theirs, or a stand-in for both."""

    def __init__(self, rule: str, timeout: int) -> None:
        self._patience = min(_TIMEOUTS[rule] * timeout, 2**61) if rule in _TIMEOUTS else -1
        self.names: tuple[str, ...] = ()
        self.pairs: list[bytes] = []
        """Those of the latest step."""
        self.streaks: dict[str, int] = {}

    def relink(self, names: tuple[str, ...], size: int) -> None:
        """Keep what is known of the links that stay. A new one starts from zero."""
        known = dict(zip(self.names, self.pairs, strict=True))
        self.names, self.pairs = names, [known.get(name, bytes(2 * size)) for name in names]

    def load(self, names: tuple[str, ...], pairs: list[bytes], streaks: dict[str, int]) -> None:
        """Go on from these values of its attributes."""
        self.names, self.pairs, self.streaks = names, pairs, streaks

    def pair(
        self, own: bytes, samples: Sequence[Heard], predict: Predictor | None = None
    ) -> list[bytes]:
        """The pairs of the next step. Without `predict`, a link's last pair stands in."""
        before, self.streaks, pairs = self.streaks, {}, []
        for link, heard in enumerate(samples):
            if isinstance(heard, bytes):
                pairs.append(own + heard)
                continue
            name = self.names[link]
            term = heard or Term(own, None, before.get(name, 0) + 1)
            if term.theirs is not None:
                pairs.append(term.ours + term.theirs)
                continue
            self.streaks[name] = term.streak
            if term.streak > self._patience:
                pairs.append(bytes(2 * len(own)))
            else:
                pairs.append(predict(link, term.ours, term.lag) if predict else self.pairs[link])
        self.pairs = pairs
        return pairs
