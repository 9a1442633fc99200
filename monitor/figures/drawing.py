"""From a trace and a view to a finished figure, ours or the user's."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from h2sync.common.errors import RecordingError
from h2sync.common.trace import numbered
from h2sync.common.wording import counted

from ..names import find_entries
from ..trace import RunRecord
from . import panels
from .plane import Plane
from .scene import Scene
from .style import COLOURS, Ink, PrintFigure, new_figure, styled, users_axes
from .traffic import draw_traffic, traffic_figure

_log = logging.getLogger("h2sync")
_SHOWN_ENTRIES, _MOST_ENTRIES = 4, 24
_AGAINST_TIME = {
    "states": panels.states,
    "errors": panels.errors,
    "gaps": panels.gaps,
    "inputs": panels.inputs,
}
Entries = Sequence[int | str] | None


def draw_figure(
    trace: RunRecord, view: str, entries: Entries, label: str | None, path: Path | None
) -> Figure:
    """A new figure in the style for print, saved to `path` if that is given."""
    chosen = _choose(trace, view, entries, None)
    with styled():
        scene = Scene(trace, None if label is None else (label, COLOURS[0]), Ink())
        figure: Figure
        if view == "plane":
            figure = new_figure(4.4)
            plane = Plane(scene, figure.add_subplot(), chosen)
        else:
            if view == "states":
                figure = panels.overview(scene, chosen)
            elif view == "links":
                figure = traffic_figure(scene)
            elif view == "gaps" and _splits(scene, chosen):
                figure = panels.gaps_in_two(scene, chosen[0])
            else:
                figure, stacked = panels.stack(len(chosen))
                _draw_panels(scene, view, stacked, chosen)
                if view == "errors":
                    stacked[0].set_title(_origin(scene))
            scene.mark_time(figure.axes)
            for axes in figure.axes:
                axes.locator_params(axis="x", steps=[1, 2, 5, 10])
            figure.align_ylabels()
        scene.legend.above(figure)
        scene.finish()
        assert isinstance(figure, PrintFigure)
        if path is not None and path.suffix.lower() == ".gif":
            plane.animate(figure, path)
        else:
            figure.deliver(path)
    return figure


def draw_into(trace: RunRecord, view: str, entries: Entries, label: str | None, ax: Any) -> None:
    """Draw into a user's axes, in the user's style."""
    given = users_axes(ax)
    chosen = _choose(trace, view, entries, len(given))
    needed = {"plane": 1, "links": min(2, len(given))}.get(view, len(chosen))
    if len(given) != needed:
        raise RecordingError(
            f"this view has {counted(needed, 'panel')}, but ax has {len(given)}: give as many "
            "axes, or choose other entries"
        )
    run, ink = None, Ink.on(given[0])
    if label is not None:
        labels = vars(given[0]).setdefault("_h2sync_runs", {})
        run = label, labels.setdefault(label, ink.colours[len(labels) % len(ink.colours)])
    scene = Scene(trace, run, ink)
    if view == "plane":
        Plane(scene, given[0], chosen)
    else:
        _draw_panels(scene, view, given, chosen)
        scene.mark_time(given)
    scene.legend.within(given[0])
    scene.finish()


def _draw_panels(scene: Scene, view: str, axes: list[Axes], entries: list[int]) -> None:
    if view == "links":
        draw_traffic(scene, axes)
    else:
        _AGAINST_TIME[view](scene, axes, entries)
    axes[-1].set_xlabel("Time (s)")


def _splits(scene: Scene, entries: list[int]) -> bool:
    if len(entries) > 1 or scene.views.reference is None:
        return False
    return bool(panels.alongside(scene.views.gaps(entries[0])).any())


def _origin(scene: Scene) -> str:
    views = scene.views
    if views.has_goal:
        return "The goal's error"
    origin = "reference" if views.reference is not None else "leader" if views.leader else "mean"
    shifted = ", less the formation's offset" if views.offsets.any() else ""
    return f"Deviation from the {origin}{shifted}"


def _choose(trace: RunRecord, view: str, entries: Entries, room: int | None) -> list[int]:
    """The indices of the entries to show. `room` is the number of the user's axes, if any."""
    signal = "u" if view == "inputs" else trace.views().signal
    names, noun = trace.names.entries(signal), {"x": "state", "y": "output", "u": "input"}[signal]
    if view == "links" and entries is not None:
        raise RecordingError("the view of the links has no entries to choose: leave them out")
    if view == "errors" and trace.views().has_goal:
        names, noun = numbered("error", trace.errors.shape[2]), "error"
    if entries is None:
        if view == "plane" and (placed := trace.views().position_entries):
            return placed[:2]
        count = 2 if view == "plane" else room or (1 if view == "gaps" else _SHOWN_ENTRIES)
        if view != "links" and room is None and count == _SHOWN_ENTRIES < len(names):
            _log.info("showing %d of %d %ss: choose others with --entries", count, len(names), noun)
        return list(range(min(count, len(names))))
    chosen = find_entries(entries, names, noun)
    if len(chosen) > (most := 2 if view == "plane" else _MOST_ENTRIES):
        raise RecordingError(
            f"entries has {len(chosen)} {noun}s, but this view shows at most {most}"
        )
    return chosen
