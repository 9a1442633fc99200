"""The figures of a linear network. Each is computed when it is first read."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from h2sync.common.arrays import Array

from .. import limits
from .assembly import assemble, assemble_steered
from .controllers import Steered
from .description import Network
from .diagram import TooLargeError
from .forms import Form, Single, Spectrum, Split, Whole, fates, modal_laplacian, spectrum_of
from .frequency import Gain, peak, string_gain

LAST_LOSS = 0.999
"""The search for the largest loss ends here."""

STRING_STABLE = 1 + 1e-6
"""The largest string gain that counts as string stable."""

LOSSLESS = ("time_constant", "gain_margin", "peak_gain", "string_gain")
"""The figures that take no loss into account."""

_FINE = (*(tenth / 10 for tenth in range(1, 10)), 0.95, 0.98, 0.99, LAST_LOSS), 1e-4
_COARSE = (0.5, 0.8, 0.95, LAST_LOSS), 1e-2
_SMALL = 300
"""States of a loop whose largest loss is found to the finer precision."""

_FACTORS = (1.1, 1.25, 1.5, 2, 3, 5, 10, 30, 100, 1e3, 1e4)
_ASK = "the network is large: `h2sync design --exact` computes it"


@dataclass(frozen=True, eq=False)
class Figures:
    """A figure is None where it does not apply or has no limit, or else `skipped` says why.

    `exact` lifts the limits on work as far as they go. Any figure may raise `TooLargeError` unless
    the network is `affordable`.
    """

    network: Network
    exact: bool = False
    skipped: dict[str, str] = field(default_factory=dict, init=False)

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        return spectrum_of(
            self.network, limits.MAX_SPECTRUM if self.exact else limits.QUICK_SPECTRUM
        )

    def _form(
        self, network: Network, most_states: int = limits.MAX_WHOLE, modes: int | None = None
    ) -> Form:
        """That of this network at another delay, loss or factor, with at most so many `modes`."""
        if network.misses.any() or (spectrum := self._spectrum) is None:
            return Whole(network, assemble(network, most_states))
        return Split.of(network, spectrum.thinned(modes) if modes else spectrum, limits.MAX_LOOP)

    @cached_property
    def form(self) -> Form:
        return self._form(self.network)

    @cached_property
    def affordable(self) -> bool:
        """Whether its stability and its cost are computed."""
        try:
            form = self.form
        except TooLargeError:
            return False
        if self.exact:
            return form.work <= limits.MAX_WORK
        return form.size <= limits.QUICK_TRUE_NETWORK and form.work <= limits.QUICK_NETWORK_WORK

    @property
    def possible(self) -> bool:
        """Whether it would be with `exact`, which is judged without a large graph's spectrum."""
        network = self.network
        large = limits.QUICK_SPECTRUM < len(network.nodes) <= limits.MAX_SPECTRUM
        if large and not (self.exact or network.misses.any()) and modal_laplacian(network):
            return True
        return (self if self.exact else replace(self, exact=True)).affordable

    @cached_property
    def lossless(self) -> "Figures":
        """Those of the same network if no sample is lost or late."""
        network = self.network.without_loss()
        return self if network is self.network else replace(self, network=network)

    @property
    def on_ideal_links(self) -> "Figures":
        """Those of the same network if every link carries every sample at once."""
        return replace(self, network=self.network.on_ideal_links())

    def changed(self, **changes: float | str) -> "Figures":
        """Those of the network with another `loss`, `delay`, `rule` or `factor`."""
        return replace(self, network=replace(self.network, **changes))  # type: ignore[arg-type]

    @property
    def stable(self) -> bool | None:
        return self.form.stable

    @cached_property
    def cost(self) -> float:
        """Infinite unless the loop is stable, and NaN if it is lost in rounding."""
        return self.form.energy / (self.network.step or 1) if self.stable else math.inf

    @cached_property
    def growth(self) -> float:
        """The rate per second of the fastest motion that grows, or 0."""
        return self.form.growth / (self.network.step or 1)

    @property
    def shown_growth(self) -> float:
        """ln ρ per step, of the fastest motion in the error of a network that is not stable."""
        try:
            return max(self.form.slowest, 0.0)
        except (ValueError, np.linalg.LinAlgError):  # The matrices have overflowed.
            return math.inf

    @property
    def share_borne(self) -> float:
        """The share of its links' misses that a network bears, if it is stable without them."""
        if not isinstance(form := self.form, Whole) or self.network.period > 1:
            return 0.0
        misses, fate = self.network.misses, fates(self.network)[0]

        def works(share: int) -> bool:
            return bool(Single(form.assembly.loop(misses * share / 1024, fate)).stable)

        return _last_whole(works, 0, 1024) / 1024

    @cached_property
    def settles_at_rest(self) -> bool:
        """Whether, without loss, the followers settle behind leaders that stay at zero."""
        network = self.lossless.network
        nodes = list(network.nodes)
        for index in network.leaders:
            body, one = nodes[index].body, np.eye(len(nodes[index].body.A))
            still = replace(body, A=-one, S=one)
            nodes[index] = replace(nodes[index], body=still, controller=Steered())
        at_rest = replace(self, network=replace(network, nodes=tuple(nodes)))
        return bool(
            network.leaders and not network.coupling and at_rest.affordable and at_rest.stable
        )

    @cached_property
    def lossy(self) -> Whole | None:
        """The network with a stand-in at every link, if the largest loss is searched for."""
        network = replace(self.network, loss=0.5)
        most = limits.MAX_WHOLE if self.exact else limits.QUICK_LOSS_MARGIN
        try:
            whole = Whole(network, assemble(network, most))
        except TooLargeError:
            return None
        # Nobody waits minutes for the largest loss of a law on a network that has none.
        wanted = self.exact or self.network.random or network.runs_protocol
        return whole if wanted or whole.work <= limits.QUICK_SEARCH else None

    def at_loss(self, loss: float) -> Form:
        """The network at another loss, where `lossy` is not None."""
        if loss == self.network.loss or self.lossy is None:
            return self.form
        return replace(self.lossy, network=replace(self.network, loss=loss))

    @cached_property
    def max_loss(self) -> float | None:
        """The network's loss up to which it is stable. Links with a loss of their own keep that."""
        if self.network.period > 1:
            self.skipped["max_loss"] = "loss on top of a pattern is not covered"
        elif self.lossy is None:
            self.skipped["max_loss"] = "its search would take long"
        elif self.at_loss(0.0).stable:
            return self._search_loss(*(_FINE if self.lossy.size <= _SMALL else _COARSE))
        return None

    def _search_loss(self, losses: tuple[float, ...], precision: float) -> float:
        good = 0.0
        for bad in sorted({*losses, min(self.network.loss, LAST_LOSS)} - {0}):
            if not self.at_loss(bad).stable:
                # Points on a decimal grid, so that the figure can be typed in as it stands.
                while good < (middle := round(precision * round((good + bad) / 2 / precision), 4)):
                    if middle >= bad:
                        break
                    good, bad = (middle, bad) if self.at_loss(middle).stable else (good, middle)
                break
            good = bad
        return good

    def _at_delay(self, delay: int, modes: int | None, room: float = 1) -> Form:
        """Raises `TooLargeError` if a search may not spend so much on one delay."""
        network = replace(self.network, delay=delay)
        if network.random and network.period > 1:
            raise TooLargeError
        form = self._form(network, limits.MAX_CHAIN, modes)
        most = limits.QUICK_SEARCH * (5 if network.random else 10) * (100 if self.exact else 1)
        if form.work > most * room:
            raise TooLargeError
        return form

    def _next_delay(self, delay: int) -> int:
        """Half as much again, or less where that is too large to judge."""
        try:
            self._at_delay(further := delay + max(1, delay // 2), modes=4)
        except TooLargeError:
            return delay + max(1, delay // 5)
        return further

    @cached_property
    def _delay_search(self) -> tuple[int | None, bool]:
        """The last delay found to be stable, and whether the search ended for want of room."""
        if not self.stable and not self.network.delay:
            return None, False
        first = self.network.delay if self.stable else 0
        good = first if self.stable else None

        def works(delay: int) -> bool:
            return bool(self._at_delay(delay, modes=4).stable)

        def works_on_all(delay: int) -> bool:
            return bool(self._at_delay(delay, modes=None, room=10).stable)

        try:
            if good is None and not works_on_all(0):
                return None, False
            # The least and the greatest λ nearly always decide, so the others are judged last.
            good = first
            while works(bad := self._next_delay(good)):
                good = bad
            good = _last_whole(works, good, bad)
            if self._spectrum is None or self.network.random or works_on_all(good):
                return good, False
            return _last_whole(works_on_all, first, good), False
        except TooLargeError:
            return good, True

    @property
    def max_delay(self) -> int | None:
        """The delay up to which the network is stable: from its own, or else from none."""
        delay, cut_off = self._delay_search
        if cut_off:
            self.skipped["max_delay"] = "its search would take long"
            if delay and delay > self.network.delay:
                self.skipped["max_delay"] = (
                    f"no limit was found up to {delay:,} steps, where the loop becomes too large"
                )
        return None if cut_off else delay

    @property
    def delay_borne(self) -> int | None:
        """The largest delay, or as far as its search got."""
        return self._delay_search[0]

    @cached_property
    def best_delay(self) -> int | None:
        """With latency, the delay of least cost. Waiting longer makes fewer samples late."""
        network = self.network
        if not (network.has_latency and network.has_cost and network.step):
            return None

        @cache
        def cost(delay: int) -> float:
            form = self._at_delay(delay, None)
            return energy if form.stable and not math.isnan(energy := form.energy) else math.inf

        longest = max(link.channel.latency[1] for link in network.links if link.channel.latency)
        low, high = 0, math.ceil(longest / network.step)
        try:
            while True:
                delays = np.unique(np.linspace(low, high, 12).round()).astype(int).tolist()
                at = int(np.argmin([cost(delay) for delay in delays]))
                if len(delays) == high - low + 1:
                    return int(delays[at]) if cost(delays[at]) < math.inf else None
                low, high = delays[max(at - 1, 0)], delays[min(at + 1, len(delays) - 1)]
        except TooLargeError:
            self.skipped["best_delay"] = "its search would take long"
            return None

    def _has(self, name: str) -> bool:
        """Whether one of the figures without loss is computed."""
        lossless = self.lossless
        if (
            self.exact or len(self.network.nodes) <= 2 * limits.QUICK_MODES
        ) and lossless.affordable:
            form = lossless.form
            modes = len(form.spectrum.values) if isinstance(form, Split) else 1
            small = form.work <= limits.QUICK_SEARCH and form.size <= limits.QUICK_RESPONSE
            if self.exact or (small and modes <= limits.QUICK_MODES):
                return bool(form.stable)
        self.skipped[name] = "the network is too large" if self.exact else _ASK
        return False

    @cached_property
    def time_constant(self) -> float | None:
        if not self._has("time_constant"):
            return None
        return -(self.network.step or 1) / self.lossless.form.slowest

    @cached_property
    def gain_margin(self) -> tuple[float, float | None] | None:
        if not self._has("gain_margin"):
            return None
        whole = self.lossless.form
        idle = self._form(replace(self.lossless.network, factor=0.0))

        def works(factor: float) -> bool:
            # At a tiny factor, slow motion may be too like the hidden one to tell them apart.
            return idle.towards(whole, factor).stable is not False

        return _last_factor(works, -1) or 0.0, _last_factor(works, 1)

    @cached_property
    def disturbance_gains(self) -> list[Gain] | None:
        """Those whose largest is the gain from d to z."""
        if not (self.network.has_cost and self._has("peak_gain")):
            return None
        if self.network.period > 1:
            self.skipped["peak_gain"] = "a network with a pattern has no frequency response"
        return self.lossless.form.gains

    @cached_property
    def peak_gain(self) -> float | None:
        return None if self.disturbance_gains is None else peak(self.disturbance_gains)

    @cached_property
    def string_gains(self) -> Gain | None:
        """The largest ratio of amplitudes along the string, as a function of frequency."""
        network = self.lossless.network
        if len(network.leaders) != 1 or not self._has("string_gain"):
            return None
        if network.period > 1:
            self.skipped["string_gain"] = "a network with a pattern has no frequency response"
            return None
        try:
            most = limits.MAX_WHOLE if self.exact else limits.QUICK_RESPONSE
            steered = assemble_steered(network, most).loop(network.misses, fates(network)[0])
        except TooLargeError:
            self.skipped["string_gain"] = "the network is too large" if self.exact else _ASK
            return None
        return string_gain(steered, self.lossless.form.poles)

    @cached_property
    def string_gain(self) -> float | None:
        if self.string_gains is None:
            return None
        if math.isinf(found := peak([self.string_gains])):
            self.skipped["string_gain"] = "an agent moves while the one before it does not"
            return None
        return found

    def response(self) -> tuple[Array, Array] | None:
        """Frequencies in rad/s, and the largest gain from d to z at each."""
        if not (gains := self.disturbance_gains):
            return None
        angles = np.unique(np.concatenate([gain.angles for gain in gains[:: len(gains) // 3 + 1]]))
        values = np.max([gain.at(angles) for gain in gains], axis=0)
        return angles / (self.network.step or 1), values


def _last_whole(works: Callable[[int], bool], good: int, bad: int) -> int:
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good


def _last_factor(works: Callable[[float], bool], direction: int) -> float | None:
    """Where stability ends, going up or down from 1, to seven digits. None if it does not."""
    good = 1.0
    for bad in (factor**direction for factor in _FACTORS):
        if not works(bad):
            while abs(good - bad) > 1e-7 * good:
                middle = math.sqrt(good * bad)
                good, bad = (middle, bad) if works(middle) else (good, middle)
            return good
        good = bad
    return None
