"""The view of the links: which were there, which samples were missed, and when agents sent."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from h2sync.common.trace import Flags

from .scene import Scene
from .style import new_figure, set_names, shorten

_MOST_ROWS, _MOST_COLUMNS = 40, 1500
_BAR = 4
"""Pixels in the height of a row, of which one stays empty."""


def traffic_figure(scene: Scene) -> Figure:
    """The links above, and the agents' sending below."""
    counts = len(scene.trace.links), len(scene.trace.agents)
    heights = [0.35 + 0.14 * min(count, _MOST_ROWS) for count in counts]
    figure = new_figure(1.1 + sum(heights))
    above, below = figure.subplots(2, sharex=True, height_ratios=heights)
    draw_traffic(scene, [above, below])
    above.set_title("(a) Links")
    below.set_title("(b) Sending")
    return figure


def draw_traffic(scene: Scene, panels: Sequence[Axes]) -> None:
    """The links into the first axes, and the sending into the second, if there is one."""
    trace, ink = scene.trace, scene.ink
    links, none = _some(list(trace.links)), np.zeros(len(trace.step), dtype=bool)
    labels = [" → ".join(shorten(name, 12) for name in link) for link in links]
    _rows(panels[0], labels, len(trace.links), "links")
    missed = [trace.traffic.missed.get(link, none) for link in links]
    _bars(scene, panels[0], [trace.links[link] for link in links], "Link is there", ink.grey(0.72))
    _bars(scene, panels[0], missed, "Sample missed", ink.colours[1])
    for axes in panels[1:]:
        places = _some(list(range(len(trace.agents))))
        _rows(axes, [shorten(trace.agents[p], 24) for p in places], len(trace.agents), "agents")
        _bars(scene, axes, list(trace.sending.T[places]), "Sample sent", ink.colours[0])
    panels[-1].set_xlabel("Time (s)")


def _some(items: list[Any]) -> list[Any]:
    """An even selection that fits."""
    return items[:: -(-len(items) // _MOST_ROWS) or 1]


def _rows(axes: Axes, labels: list[str], count: int, noun: str) -> None:
    axes.set_yticks(range(len(labels)), labels, fontsize="small")
    axes.tick_params(axis="y", length=0)
    axes.grid(False)
    axes.set_ylim(max(1, len(labels)) - 0.5, -0.5)
    axes.set_ylabel(noun if count == len(labels) else f"{len(labels)} of {count:,} {noun}")
    set_names(axes.get_yticklabels())


def _bars(scene: Scene, axes: Axes, rows: Sequence[Flags], label: str, colour: str) -> None:
    """Paint the flagged steps. Where a column holds many, it is paler the fewer are flagged."""
    if not np.any(rows):
        return
    steps, h = scene.trace.steps, scene.trace.timeline.run.step
    starts = np.unique(np.linspace(0, len(steps), _MOST_COLUMNS, endpoint=False).astype(int))
    shares = np.add.reduceat(rows, starts, axis=1, dtype=float) / np.diff([*starts, len(steps)])
    image = np.zeros((len(rows), _BAR, len(starts), 4))
    image[..., :3] = to_rgb(colour)
    image[:, 1:, :, 3] = np.where(shares > 0, 0.3 + 0.7 * shares, 0)[:, None]
    top = -0.5 - 0.5 / _BAR
    extent = steps.start * h, steps.stop * h, top + len(rows), top
    axes.imshow(
        image.reshape(-1, len(starts), 4), aspect="auto", extent=extent, interpolation="none"
    )
    scene.legend.add(label, Patch(color=colour, linewidth=0))
