"""How a design, a trace or a result draws itself, though the figures are in a folder above it.

The top package, which Python imports before any other, registers the function for each subject.
That function is loaded at its first use, so nothing else pays for matplotlib.
"""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Subject = Literal["design", "run"]

_functions: dict[Subject, str] = {}


def register(subject: Subject, function: str) -> None:
    """Name the function that draws `subject`, as "module:name"."""
    _functions[subject] = function


def draw(subject: Subject, /, *arguments: Any, **options: Any) -> "Figure":
    """Call the function that draws `subject`."""
    figure: Figure = resolve_name(_functions[subject])(*arguments, **options)
    return figure
