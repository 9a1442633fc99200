"""A sweep as a figure: the runs' mean with its confidence interval, beside the certificate.

One key runs along the horizontal axis. Of the others, the law gives the colour and a second key the
panels. Any further key adds curves.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter, MaxNLocator

from h2sync.common.errors import RecordingError
from h2sync.common.html import cell
from h2sync.common.values import is_real
from h2sync.common.wording import brief, counted, suggest

from ..files import PathLike, check_target
from .lines import Legend
from .style import Ink, new_figure, set_names, shorten, styled, users_axes

SUFFIXES = (".png", ".svg", ".pdf")
_MARKERS = "os^vPh<>"
_MOST_NAMED, _MOST_TICKS, _MOST_PANELS, _IN_A_ROW = 16, 11, 12, 4
_OUTLIER, _WILD = 30.0, 3000.0
"""Values that are this many times above the rest stay off the scale: a few, or up to half."""
_LOSS = "links.loss"
_KEYS = {
    _LOSS: ("Packet loss", ""),
    "links.burst": ("Burst length", "samples"),
    "links.latency": ("Latency", "s"),
    "links.every": ("Sending interval", "steps"),
    "links.silence": ("Longest silence", "s"),
    "links.period": ("Switching period", "s"),
    "links.threshold": ("Threshold", ""),
    "links.quantum": ("Quantum", ""),
    "links.range": ("Range", ""),
    "run.delay": ("Delay", "steps"),
    "run.step": ("Step", "s"),
    "run.duration": ("Duration", "s"),
    "run.link_timeout": ("Link timeout", "s"),
    "plant.dead_time": ("Dead time", "s"),
    "graph.size": ("Agents", ""),
}
_METRICS = {
    "cost_per_second": "Cost per second",
    "sampled_cost": "Certified cost per second",
    "run_cost": "Cost of the run",
    "disagreement": "Final disagreement",
    "peak_error": "Peak error",
    "settling_time": "Settling time (s)",
    "effort": r"Effort $h\sum|u|^2$",
    "closest": "Closest approach",
    "sent": "Samples sent",
    "time_constant": "Time constant (s)",
    "peak_gain": "Peak gain",
    "string_gain": "String gain",
    "max_delay": "Largest delay (steps)",
    "max_loss": "Largest loss",
}
_CERTIFIED: dict[str, Any] = {
    "linestyle": (0, (3, 1.5)),
    "linewidth": 0.9,
    "marker": "d",
    "markersize": 4.5,
    "markeredgewidth": 0.8,
    "zorder": 2.9,
}
_FLAGS: dict[str, dict[str, Any]] = {
    "Runs failed": {"marker": "x", "markersize": 5},
    "Not stable": {"marker": "o", "markersize": 9, "markerfacecolor": "none"},
    "Off the scale": {"marker": r"$\uparrow$", "markersize": 8, "markeredgewidth": 0.3},
}


@dataclass(frozen=True)
class Point:
    """One combination: the index and the value for each key, and what it gave."""

    case: tuple[int, ...]
    values: tuple[Any, ...]
    mean: float | None
    interval: Sequence[float] | None
    certified: float | None
    failed: bool
    unstable: bool


def plot_sweep(
    keys: Sequence[str],
    points: Sequence[Point],
    metric: str,
    *,
    against: str | None = None,
    panels: str | bool | None = True,
    ax: Any = None,
    out: PathLike | None = None,
    force: bool = False,
) -> Any:
    """Draw the points into a new figure, or into the user's `ax`, and return that."""
    path = None if out is None else check_target(out, force, SUFFIXES)
    if path is not None and ax is not None:
        raise RecordingError("out and ax do not go together: save your figure with its savefig")
    for key in (against, None if isinstance(panels, bool) else panels):
        if key is not None and key not in keys:
            hint = suggest(key, keys) if keys else "no key was"
            raise RecordingError(f"{brief(key)} was not varied: {hint}")
    if not keys:
        keys, points = [""], [replace(point, case=(0,), values=("",)) for point in points]
    given = None if ax is None else users_axes(ax)
    if given is not None and len(given) == 1 and panels is True:
        panels = False
    roles = _Roles(keys, points, against, panels)
    if given is not None and len(given) != len(roles.panels):
        raise RecordingError(
            f"this figure has {counted(len(roles.panels), 'panel')}, but ax has {len(given)}: "
            "give as many axes, or choose another key for panels"
        )
    with styled() if given is None else nullcontext():
        legend = Legend()
        if given is not None:
            _Drawing(roles, Ink.on(given[0]), legend).fill(given, metric)
            legend.within(given[0])
            return ax
        count = len(roles.panels)
        rows = math.ceil(count / _IN_A_ROW)
        figure = new_figure(3.4 if count == 1 else 0.7 + 2.3 * rows)
        grid = figure.subplots(rows, math.ceil(count / rows), sharey=True, squeeze=False)
        for axes in grid.flat[count:]:
            axes.remove()
        _Drawing(roles, Ink(), legend).fill(list(grid.flat[:count]), metric)
        for axes in grid[:, 1:].flat:
            axes.set_ylabel("")
        legend.above(figure)
        figure.deliver(path)
    return figure


class _Roles:
    """Which key, by its index, runs `across`, which one is `split` into panels, and the rest.

    `panels` and `curves` each map the indices of those keys' values to the first point with them.
    """

    def __init__(
        self,
        keys: Sequence[str],
        points: Sequence[Point],
        against: str | None,
        panels: str | bool | None,
    ) -> None:
        self.keys, self.points = keys, points
        counts = [len({point.case[i] for point in points}) for i in range(len(keys))]
        numeric = [all(is_real(point.values[i]) for point in points) for i in range(len(keys))]
        chosen = keys.index(panels) if isinstance(panels, str) else None
        free = [i for i in range(len(keys)) if i != chosen]
        if not free or (against is not None and against == panels):
            raise RecordingError(
                f"{panels} cannot give both the panels and the horizontal axis: take another key"
            )
        best = max(free, key=lambda i: (counts[i] > 1, numeric[i], not _is_law(keys[i])))
        self.across = best if against is None else keys.index(against)
        others = [i for i in free if i != self.across and counts[i] > 1]
        others.sort(key=lambda i: (not _is_law(keys[i]), numeric[i]))
        if panels is True and len(others) > 1 and counts[others[1]] <= _MOST_PANELS:
            chosen = others.pop(1)
        self.split, self.named = [] if chosen is None else [chosen], others
        self.panels, self.curves = self._groups(self.split), self._groups(others)
        if len(self.panels) > _MOST_PANELS:
            raise RecordingError(
                f"{panels} has {len(self.panels)} values, but a figure holds {_MOST_PANELS} panels"
            )

    def _groups(self, axes: list[int]) -> dict[tuple[int, ...], Point]:
        return dict(sorted({_pick(point, axes): point for point in self.points}.items()))

    def label(self, point: Point, axes: list[int]) -> str:
        """These keys' values in words."""
        return ", ".join(_words(self.keys[i], point.values[i]) for i in axes)


def _pick(point: Point, axes: list[int]) -> tuple[int, ...]:
    return tuple(point.case[i] for i in axes)


def _is_law(key: str) -> bool:
    return key.rpartition(".")[2] in ("controller", "law", "use")


def _words(key: str, value: object) -> str:
    text = shorten(cell(value))
    if _is_law(key) and isinstance(value, str):
        return text
    if key not in _KEYS:
        return f"{key.rpartition('.')[2]} = {text}"
    name, unit = _KEYS[key]
    if isinstance(value, str) and not value.startswith("["):
        return f"{name}: {text}"
    if key == _LOSS and isinstance(value, int | float):
        return f"{name} {100 * value:.6g}%"
    return f"{name} {text} {unit.removesuffix('s') if value == 1 and unit != 's' else unit}".strip()


class _Drawing:
    """Draws every panel on one vertical scale, and notes in the legend what it has drawn."""

    def __init__(self, roles: _Roles, ink: Ink, legend: Legend) -> None:
        self._roles, self._ink, self._legend = roles, ink, legend
        self._low, self._high, self._log = _limits(roles.points)
        count = len(roles.curves)
        self._colours = ink.colours if count <= len(ink.colours) else ink.shades(count)
        self._plain = ink.grey(0.25) if count > 1 else self._colours[0]
        self._flags: dict[str, Any] = {}
        self._rows: dict[int, int] = {}

    def fill(self, panels: Sequence[Axes], metric: str) -> None:
        """Draw one value of the key for panels into each of these."""
        roles, across = self._roles, self._roles.across
        groups: dict[tuple[tuple[int, ...], ...], list[Point]] = {}
        for point in roles.points:
            groups.setdefault((_pick(point, roles.split), _pick(point, roles.named)), []).append(
                point
            )
        values = {point.case[across]: point.values[across] for point in roles.points}
        for letter, axes, panel in zip("abcdefghijkl", panels, roles.panels, strict=False):
            scale = _Scale(axes, roles.keys[across], values, len(panels))
            for number, curve in enumerate(roles.curves):
                points = groups.get((panel, curve), [])
                points.sort(key=lambda point: scale.places[point.case[across]])
                x = scale.beside(
                    [point.case[across] for point in points], number, len(roles.curves)
                )
                self._curve(axes, x, points, number, joined=scale.numeric and len(values) > 1)
            if roles.split:
                title = f"({letter}) {roles.label(roles.panels[panel], roles.split)}"
                set_names([axes.set_title(title)])
            set_names([axes.set_ylabel(_METRICS.get(metric) or shorten(metric))])
            axes.set_yscale("log" if self._log else "linear")
            axes.set_ylim(self._low, self._high)
            if self._log and self._low > 1 and self._high < 1e4:
                axes.yaxis.set_major_formatter(LogFormatter())
                axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.4)))
        self._explain()

    def _curve(
        self, axes: Axes, x: Any, points: Sequence[Point], number: int, *, joined: bool
    ) -> None:
        colour, marker = self._colours[number], _MARKERS[number % len(_MARKERS)]
        means = np.array([point.mean for point in points], dtype=float)
        certified = np.array([point.certified for point in points], dtype=float)
        ends = np.array([point.interval or (None, None) for point in points], dtype=float)
        low, high = np.clip(ends.reshape(-1, 2), self._low, self._high).T
        line: dict[str, Any] = {"color": colour} | ({} if joined else {"linestyle": "none"})
        off = (means > self._high) | (np.isnan(means) & (certified > self._high))
        means[off] = low[off] = high[off] = certified[certified > self._high] = np.nan
        # A band needs two points, so one that stands alone gets a bar.
        beside = np.pad(~np.isnan(low), 1)
        alone = ~(joined & (beside[:-2] | beside[2:]))
        if joined:
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
        axes.vlines(x[alone], low[alone], high[alone], color=colour, alpha=0.35, linewidth=5)
        solid: dict[str, Any] = {"marker": marker, "markersize": 4, "linewidth": 1.3, "zorder": 3}
        if any(point.mean is not None for point in self._roles.points):
            axes.plot(x, means, **solid, **line)
            axes.plot(x, certified, markerfacecolor=self._ink.grey(1), **_CERTIFIED | line)
        else:
            axes.plot(x, certified, **solid, **line)
        unstable = np.array([point.unstable for point in points], dtype=bool)
        failed = np.array([point.failed for point in points], dtype=bool)
        self._flag(axes, "Not stable", colour, x[unstable], means[unstable], number)
        self._flag(axes, "Runs failed", colour, x[failed], np.full(failed.sum(), np.nan), number)
        self._flag(axes, "Off the scale", colour, x[off], means[off], number)

    def _flag(self, axes: Axes, name: str, colour: Any, x: Any, y: Any, number: int) -> None:
        """Mark points where they are, or those with no value in the curve's row at the top."""
        if not len(x):
            return
        look: dict[str, Any] = {"linestyle": "none", "markeredgewidth": 0.9, **_FLAGS[name]}
        self._flags[name] = look
        top = np.isnan(y)
        axes.plot(x[~top], y[~top], color=colour, zorder=4, **look)
        if not top.any():
            return
        row = np.full(top.sum(), 0.95 - 0.08 * (self._rows.setdefault(number, len(self._rows)) % 4))
        axes.plot(x[top], row, color=colour, zorder=4, transform=axes.get_xaxis_transform(), **look)

    def _explain(self) -> None:
        roles, legend, plain = self._roles, self._legend, self._plain
        count, points = len(roles.curves), roles.points
        # Of many curves, whose colours run in order, the legend names some along the way.
        named = range(count) if count <= _MOST_NAMED else np.linspace(0, count - 1, 8).round()
        for number, point in enumerate(roles.curves.values()):
            if count > 1 and number in named:
                marker = _MARKERS[number % len(_MARKERS)]
                handle = Line2D([], [], color=self._colours[number], marker=marker, markersize=4)
                legend.add(roles.label(point, roles.named), handle, number)
        if runs := any(point.mean is not None for point in points):
            several = any(point.interval for point in points)
            if count == 1:
                handle = Line2D([], [], color=plain, marker="o", markersize=4, linewidth=1.3)
                legend.add("Mean of the runs" if several else "Run", handle)
            if several:
                legend.add("95% interval", Patch(color=plain, alpha=0.25, linewidth=0))
        if runs and any(point.certified is not None for point in points):
            hollow = self._ink.grey(1)
            legend.add("Certificate", Line2D([], [], color=plain, mfc=hollow, **_CERTIFIED))
        for name in filter(self._flags.__contains__, _FLAGS):
            legend.add(name, Line2D([], [], color=plain, **self._flags[name]))


def _limits(points: Sequence[Point]) -> tuple[float, float, bool]:
    """The ends of the vertical scale, and whether it is logarithmic.

    The stable combinations set it, less a few outliers. Others stretch it only a little.
    """

    def levels(some: Sequence[Point]) -> list[float]:
        return sorted(v for each in some for v in (each.mean, each.certified) if v is not None)

    every = levels(points)
    trusted = levels([point for point in points if not point.unstable]) or every
    if not trusted:
        return 0.0, 1.0, False
    for index in range(max(2, math.ceil(len(trusted) / 2)), len(trusted)):
        few = len(trusted) - index <= max(1, len(trusted) // 5)
        if trusted[index] > (_OUTLIER if few else _WILD) * trusted[index - 1] > 0:
            trusted = trusted[:index]
            break
    low, high = every[0], max(v for v in every if v <= trusted[-1] + 2 * abs(trusted[-1]))
    marked = any(point.failed or point.unstable for point in points) or high < every[-1]
    if high > _OUTLIER * low > 0:
        return low / 1.5, high * (high / low) ** (0.2 if marked else 0.05), True
    ends = [v for p in points if p.interval and (p.mean or 0) <= high for v in p.interval]
    reach = max(high - low, 0.5 * abs(high))
    floor = max(0.0, low - reach) if low >= 0 else low - reach
    low, high = max(min([low, *ends]), floor), min(max([high, *ends]), high + reach)
    span = high - low or abs(high) or 1.0
    return low - 0.06 * span, high + (0.2 if marked else 0.06) * span, False


class _Scale:
    """The horizontal axis: the key's numbers, or else its values side by side."""

    def __init__(self, axes: Axes, key: str, values: dict[int, Any], panels: int) -> None:
        self.numeric = bool(values) and all(map(is_real, values.values()))
        self.places = {i: float(each if self.numeric else i) for i, each in values.items()}
        ticks, room = np.unique(list(self.places.values())), 1 / min(panels, _IN_A_ROW)
        log = self.numeric and len(ticks) > 2 and 0 < 30 * ticks[0] <= ticks[-1]
        log = log and np.diff(ticks).max() > 3 * np.diff(ticks).min()
        name, unit = _KEYS.get(key, ("" if _is_law(key) else key.removeprefix("parameters."), ""))
        set_names([axes.set_xlabel(f"{name} ({unit})" if unit else name)])
        if not self.numeric:
            names = [shorten(cell(values[i]), 28) for i in sorted(values)]
            slant: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
            crowded = len(names) * max(map(len, names), default=0) > 100 * room
            axes.set_xticks(ticks, names, **(slant if crowded else {}))
            axes.set_xlim(-0.5, max(values, default=0) + 0.5)
            set_names(axes.get_xticklabels())
            return
        if log:
            axes.set_xscale("log")
        # Marks along the top count for the axis too.
        axes.update_datalim([(tick, 1) for tick in ticks], updatey=False)
        even = np.log(ticks) if log else ticks
        if len(ticks) <= _MOST_TICKS and (np.diff(even) > np.ptp(even) / (24 * room)).all():
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        elif not log:
            whole = all(tick.is_integer() for tick in ticks)
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
        if key == _LOSS and not log:
            axes.xaxis.set_major_formatter(lambda loss, _: f"{100 * loss:.6g}%")

    def beside(self, indices: list[int], number: int, count: int) -> Any:
        """The places for one of `count` curves. Named values stand side by side."""
        shift = 0 if self.numeric else min(0.6 / count, 0.15) * (number - (count - 1) / 2)
        return np.array([self.places[i] for i in indices]) + shift
