"""The style of all figures: colours, fonts and labels, and saving or showing a figure."""

import contextlib
import io
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from h2sync.common.errors import RecordingError
from h2sync.common.wording import listing

from ..files import replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes do that in grey.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A", "#7F7F7F"]
_ON_DARK = ["#4DA9F0", "#FF8A3D", "#2FCB9F", "#E79AC4", "#F5C242", "#A5DBFA", "#B793E8", "#B0B0B0"]
DASHES: list[Any] = [
    *("solid", (0, (5, 1.2)), (0, (1.2, 1)), (0, (5, 1, 1, 1))),
    *((0, (2.5, 1)), (0, (8, 1.2)), (0, (4, 1, 1, 1, 1, 1)), (0, (2, 2))),
]
WIDTH = 7.0
"""Inches: two columns of a journal."""

_NOTEBOOK_DPI = 110
_STYLE: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "font.size": 9,
    "mathtext.fontset": "stix",
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.labelsize": 10,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "0.92",
    "grid.linewidth": 0.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.minor.width": 0.4,
    "ytick.minor.width": 0.4,
    "legend.frameon": False,
    "savefig.dpi": 300,
    # Publishers refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "h2sync",
}
_log = logging.getLogger("h2sync")
_LONGEST, _LONGEST_FORMULA = 32, 100
_FORMULA = re.compile(r"(?<![^\s(\[])\$[^\s$](?:[^$\n]*[^\s$])?\$(?![^\s)\],:])")
"""A name in $…$ that stands as a word of its own, unlike the signs in "$5 or $6"."""


@dataclass(frozen=True)
class Ink:
    """The colours that are legible on a background, which is light unless it is `dark`."""

    dark: bool = False

    @classmethod
    def on(cls, axes: Axes) -> "Ink":
        """The ink for a user's axes. Where they are clear, the figure shows through."""
        for backdrop in (axes.get_facecolor(), axes.figure.get_facecolor()):
            *colour, alpha = to_rgba(backdrop)
            if alpha >= 0.5:
                return cls(_is_dark(colour))
        return cls(not _is_dark(to_rgb(axes.xaxis.label.get_color())))

    @property
    def colours(self) -> list[str]:
        """Colours to tell curves apart by."""
        return _ON_DARK if self.dark else COLOURS

    def grey(self, lightness: float) -> str:
        """The grey that stands out as this one does on white: 0 most, and 1 not at all."""
        level = 1 - 0.85 * lightness if self.dark else lightness
        return f"{level:.3g}" if level else "black"

    def shades(self, count: int) -> list[Any]:
        """Colours that run in order."""
        ends = (0.35, 1.0) if self.dark else (0.0, 0.88)
        return list(matplotlib.colormaps["viridis"](np.linspace(*ends, count)))


def _is_dark(colour: Sequence[float]) -> bool:
    return bool(np.dot(colour, (0.2126, 0.7152, 0.0722)) < 0.45)


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Our style, whatever the user's settings are. It leaves those as they were."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # `set_names` has warned of that once, and names the cure.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class PrintFigure(Figure):
    """A figure that pyplot does not manage, so that making many leaks nothing.

    Matplotlib makes ticks only when it draws, so the style is taken up again then.
    """

    _shown = False

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        with styled():
            super().savefig(fname, **options)

    def show(self, warn: bool = True) -> None:
        """Show it in the notebook, or in a window until that is closed."""
        if _kernel() is not None:
            sys.modules["IPython"].display.display(self)
            return
        from matplotlib import pyplot

        manager = pyplot.figure(figsize=tuple(self.get_size_inches())).canvas.manager
        assert manager is not None
        manager.canvas.figure = self
        self.set_canvas(manager.canvas)
        pyplot.show()

    def deliver(self, path: Path | None) -> None:
        """Save it, or else see to it that a notebook has shown it by the end of the cell."""
        if path is not None:
            # With no date in it, the same run gives the same file.
            undated = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
            with replacing(path) as draft:
                self.savefig(draft, metadata=undated.get(draft.suffix))
        elif (kernel := _kernel()) is not None:

            def show_once() -> None:
                kernel.events.unregister("post_execute", show_once)
                if not self._shown:
                    self.show()

            kernel.events.register("post_execute", show_once)

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, bytes], dict[str, Any]]:
        self._shown = True
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=2 * _NOTEBOOK_DPI)
        width = round(self.get_figwidth() * _NOTEBOOK_DPI)
        return {"image/png": image.getvalue()}, {"image/png": {"width": width}}


def new_figure(height: float, width: float = WIDTH) -> PrintFigure:
    """An empty figure of that size in inches. Call it, and draw on it, within `styled`."""
    return PrintFigure(figsize=(width, height), layout="constrained")


def users_axes(ax: Any) -> list[Axes]:
    """The axes that a user has given as `ax`, in one list."""
    given = list(np.ravel(np.asarray(ax, dtype=object)))
    if not given or not all(isinstance(axes, Axes) for axes in given):
        raise RecordingError("ax must be matplotlib axes, or a list with one for each panel")
    return given


def _kernel() -> Any:
    """IPython's shell, if this is a notebook's kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


def shorten(name: str, longest: int = _LONGEST) -> str:
    """A name that fits a legend or an axis. Mathematics is shorter than it is spelled."""
    if len(name) <= _LONGEST_FORMULA and _is_math(name):
        return name
    tail = longest // 3
    return name if len(name) <= longest else f"{name[: longest - tail - 1]}…{name[-tail:]}"


def agent_label(name: str) -> str:
    """What a legend calls an agent."""
    return shorten(f"Agent {name}" if name.isdigit() else name)


def _is_math(text: str) -> bool:
    """Whether the text has names in $…$ that all parse, and no other dollar sign."""
    if "$" not in text or "$" in _FORMULA.sub("", text):
        return False
    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError):
        return False
    return True


def set_names(texts: Iterable[Text]) -> None:
    """Set texts that hold users' names: $…$ as mathematics where it parses, all else as it is.

    It warns if no font has their letters.
    """
    undrawable = []
    for text in texts:
        text.set(parse_math=_is_math(text.get_text()), usetex=False)
        if text.get_text().isascii():
            continue
        families, lacking = [*text.get_fontfamily()], set(text.get_text()) - {"\n"}
        for family in families:
            font = font_manager.findfont(font_manager.FontProperties(family=[family]))
            lacking -= _drawn_by(font, lacking)
        for family, path in _installed() if lacking else ():
            if found := _drawn_by(path, lacking):
                families.append(_registered(family, path))
                lacking -= found
            if not lacking:
                break
        text.set_fontfamily(families)
        undrawable += [repr(text.get_text())] * bool(lacking)
    if undrawable:
        _log.warning(
            "no installed font has all the letters of %s, so the figure shows boxes for them: "
            "install one that does, such as Noto Sans CJK for Chinese, Japanese and Korean",
            listing(list(dict.fromkeys(undrawable))),
        )


def _drawn_by(path: str, letters: set[str]) -> set[str]:
    font = FT2Font(path)
    return {letter for letter in letters if font.get_char_index(ord(letter))}


@cache
def _installed() -> list[tuple[str, str]]:
    """The system's fonts, plain ones first. Matplotlib's own list may be older than some."""
    found = []
    for path in font_manager.findSystemFonts():
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            entry = font_manager.ttfFontProperty(FT2Font(path))
            if "lastresort" not in entry.name.lower().replace(" ", ""):
                unusual = entry.style != "normal" or entry.weight not in (400, "normal")
                found.append((unusual, entry.name, path))
    return [(family, path) for _, family, path in sorted(found)]


@cache
def _registered(family: str, path: str) -> str:
    font_manager.fontManager.addfont(path)
    return family
