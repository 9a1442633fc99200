"""The samples that a scenario's lossy links and outages take away."""

from h2sync.wire.messages.links import LinkModel, Outage

from .draws import stream, uniform


class Losses:
    """Those on the links into one agent.

    A loss depends on the seed, the link and the step alone. So it needs no checkpoint, and is the
    same under both clocks.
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
        self._links[sender] = stream(f"loss/{self._seed}/{sender}/{self._receiver}"), outages
        return self._links[sender]

    def _lost(self, sender: str, key: int, step: int) -> bool:
        # Go back to a step whose fate is known, or does not depend on the one before it. Each
        # step since then has either kept that fate or turned it round.
        known = self._latest.get(sender, (-1, False))
        turned, earlier = False, step
        while earlier != known[0]:
            draw = uniform(key, earlier + 1)
            lost = draw <= (self._after_kept if earlier else self._loss)
            if not earlier or lost == (draw <= self._after_lost):
                break
            turned, earlier = turned != lost, earlier - 1
        else:
            lost = known[1]
        self._latest[sender] = step, lost != turned
        return lost != turned


def _covers(outage: Outage, step: int) -> bool:
    since = step - outage.first
    return since >= 0 and (since % outage.period if outage.period else since) < outage.length
