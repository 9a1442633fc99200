"""Drawing one curve for each agent or link, however many they are, and the legend for them."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D

from h2sync.common.arrays import Array
from h2sync.common.trace import Flags

from ..views import worst
from .style import DASHES, Ink, set_names, shorten

MOST_LINES = 50
_RUN = "a whole run"
_WORST_FEW = 3
_MOST_POINTS = 4000


def guide_style(ink: Ink) -> dict[str, Any]:
    """The style of what the curves should follow: the reference, or a wanted value."""
    return {"color": ink.grey(0), "linewidth": 0.9, "linestyle": (0, (4, 2)), "zorder": 3}


class Legend:
    """The entries of a legend. Each label is in it once."""

    def __init__(self) -> None:
        self.entries: dict[tuple[str, object], Any] = {}

    def add(self, label: str, handle: Any, identity: object = None) -> None:
        """Add an entry. `identity` keeps apart those whose shortened labels are alike."""
        self.entries.setdefault((label, identity), handle)

    def above(self, figure: Figure) -> None:
        """Put the legend above a figure's panels, in as few rows as fit."""
        if labels := [label for label, _ in self.entries]:
            room = figure.get_figwidth() * 17.5
            columns = next(
                (count for count in range(len(labels), 1, -1) if _width(labels, count) <= room), 1
            )
            columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))
            self._make(figure, loc="outside upper center", ncols=columns, columnspacing=1.3)

    def within(self, axes: Axes) -> None:
        """Put the legend in a user's axes, with the entries of all that was drawn before."""
        earlier = vars(axes).setdefault("_h2sync_legend", Legend())
        handles, labels = axes.get_legend_handles_labels()
        known = {label for legend in (earlier, self) for label, _ in legend.entries}
        for label, handle in zip(labels, handles, strict=True):
            if label not in known:
                earlier.add(label, handle)
        for (label, identity), handle in self.entries.items():
            earlier.add(label, handle, identity)
        runs_first = sorted(earlier.entries.items(), key=lambda entry: entry[0][1] != _RUN)
        earlier.entries = dict(runs_first)
        if earlier.entries:
            earlier._make(axes, fontsize="small", ncols=math.ceil(len(earlier.entries) / 6))

    def _make(self, parent: Figure | Axes, **options: Any) -> None:
        handles, labels = [*self.entries.values()], [label for label, _ in self.entries]
        side_by_side = {tuple: HandlerTuple(ndivide=None, pad=0)}
        legend = parent.legend(handles, labels, handler_map=side_by_side, **options)
        set_names(legend.get_texts())


def _width(labels: list[str], columns: int) -> int:
    """In letters. A legend fills its columns one after the other."""
    parts = np.array_split([len(label) for label in labels], columns)
    return sum(int(part.max()) + 9 for part in parts)


class LineStyles:
    """How each of some curves is drawn, alike in every panel.

    A few get a colour each. More get shades in their order. Of very many, `band` draws the range,
    and only the worst few by `errors` have a line. With `run`, the label and colour of a whole run,
    all have that colour. The `leaders` are in plain ink, and in the legend if it is `led` by them.
    """

    def __init__(
        self,
        labels: Sequence[str],
        noun: str,
        errors: Array,
        legend: Legend,
        ink: Ink,
        *,
        leaders: Sequence[int] = (),
        led: bool = True,
        run: tuple[str, str] | None = None,
        dashes: bool = True,
    ) -> None:
        count = len(labels)
        self.banded = count > MOST_LINES
        self.styles: dict[int, dict[str, Any]] = {}
        self._band: dict[str, Any] = {"color": run[1] if run else ink.grey(0.45), "linewidth": 0}
        self._legend, self._run = legend, run
        self._all = f"{count:,} {noun}"
        named = worst(errors, _WORST_FEW) if self.banded else range(count)
        if run is not None:
            self.styles = {place: {"color": run[1], "linewidth": 1.0} for place in named}
            legend.add(shorten(run[0]), Line2D([], [], color=run[1]), _RUN)
            return
        if len(named) <= len(ink.colours):
            for order, place in enumerate(each for each in named if each not in leaders):
                dash = DASHES[order] if dashes else "solid"
                self.styles[place] = {
                    "color": ink.colours[order],
                    "linestyle": dash,
                    "linewidth": 1.1,
                }
        else:
            shades = ink.shades(count)
            self.styles = {place: {"color": shades[place], "linewidth": 0.7} for place in named}
            sample = tuple(Line2D([], [], color=shades[i * (count - 1) // 3]) for i in range(4))
            legend.add(f"One line for each of {self._all}", sample)
            named = []
        for order, place in enumerate(leaders):
            look = {"color": ink.grey(0), "linewidth": 1.4, "zorder": 2.5}
            self.styles[place] = look | {"linestyle": DASHES[order % len(DASHES)]}
        for place in dict.fromkeys([*leaders[: len(DASHES)], *named]):
            if place in leaders and not led:
                continue
            role = " (leader)" * (place in leaders)
            legend.add(labels[place] + role, Line2D([], [], **self.styles[place]), place)

    def draw(self, axes: Axes, time: Array, values: Array, only: Flags | None = None) -> None:
        """Draw `values`, which go by step and curve, against time. `only` picks curves."""
        if self.banded:
            self._draw_band(axes, time, values)
        places = [place for place in sorted(self.styles) if only is None or only[place]]
        time, shown = thin(time, values[:, places], _MOST_POINTS if len(places) < 20 else 1500)
        for place, line in zip(places, shown.T, strict=True):
            axes.plot(time, line, **self.styles[place])
        if self._run is not None and places:
            # For a legend that the user makes afterwards.
            axes.lines[-1].set_label(shorten(self._run[0]))

    def _draw_band(self, axes: Axes, time: Array, values: Array) -> None:
        starts = np.unique(np.linspace(0, len(time), 1000, endpoint=False).astype(int))
        low = np.fmin.reduceat(np.fmin.reduce(values, axis=1), starts)
        high = np.fmax.reduceat(np.fmax.reduce(values, axis=1), starts)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice")
            middle = np.nanpercentile(values[starts], [10, 90], axis=1)
        outer = axes.fill_between(time[starts], low, high, alpha=0.22, **self._band)
        inner = axes.fill_between(time[starts], *middle, alpha=0.42, **self._band)
        if self._run is None:
            self._legend.add(f"Range of all {self._all}", outer)
            self._legend.add("Middle 80%", inner)


def thin(time: Array, values: Array, points: int = _MOST_POINTS) -> tuple[Array, Array]:
    """Keep the lowest and highest value of each of `points`/2 stretches, so that no peak is lost.

    A stretch with a gap in it becomes a gap.
    """
    if len(time) <= points:
        return time, values
    starts = np.linspace(0, len(time), points // 2, endpoint=False).astype(int)
    ends = np.append(starts[1:], len(time)) - 1
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    rising = values[ends] >= values[starts]
    both = np.stack([np.where(rising, low, high), np.where(rising, high, low)], axis=1)
    return np.column_stack([time[starts], time[ends]]).ravel(), both.reshape(2 * len(starts), -1)
