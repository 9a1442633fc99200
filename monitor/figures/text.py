"""Users' names in a figure: as they were typed, and in a font that has their letters."""

import contextlib
import logging
from collections.abc import Iterable
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from h2sync.common.wording import listing

_log = logging.getLogger("h2sync")
_LONGEST = 32


def shorten(name: str, longest: int = _LONGEST) -> str:
    """A name that fits a legend or an axis."""
    tail = longest // 3
    return name if len(name) <= longest else f"{name[: longest - tail - 1]}…{name[-tail:]}"


def agent_label(name: str) -> str:
    """What a legend calls an agent."""
    return shorten(f"Agent {name}" if name.isdigit() else name)


def keep_as_text(texts: Iterable[Text]) -> None:
    """Have these drawn letter by letter, and warn if no installed font can do that."""
    undrawable = []
    for text in texts:
        text.set(parse_math=False, usetex=False)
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
