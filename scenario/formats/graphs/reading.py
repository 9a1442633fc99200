"""One way to read a table as a graph, and how well it fits."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

from .links import Links


class Fit(IntEnum):
    """How much speaks for a reading. One that leads by a single grade leaves a doubt."""

    NONE = 0
    """The table does not have this form."""
    FAINT = 1
    """It could be read so, but hardly anybody would mean it."""
    SHAPE = 2
    """Only its shape speaks for it."""
    ODD = 3
    """It reads well, with something unusual."""
    CLEAN = 4
    """It reads well."""
    TELLING = 5
    """It has a pattern that another form would seldom have by chance."""
    SURE = 6
    """It has the hallmark of this form."""
    DECLARED = 8
    """The file says so itself."""


@dataclass(frozen=True)
class Reading:
    """A fit, and the work to do if this reading is chosen. Only `read` may warn or raise."""

    fit: Fit
    read: Callable[[], Links]
