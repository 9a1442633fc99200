"""Names for the entries of a plant's signals."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import DesignError
from h2sync.common.wording import brief, counted

Given = Iterable[str] | None
_LONGEST = 64


@dataclass(frozen=True)
class Names:
    """The names that the user gave. Each tuple is empty if there were none."""

    states: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @classmethod
    def of(cls, states: Given, inputs: Given, outputs: Given) -> Self:
        return cls(
            _checked("states", states), _checked("inputs", inputs), _checked("outputs", outputs)
        )

    def check_sizes(self, states: int, inputs: int, outputs: int) -> None:
        for noun, size in (("state", states), ("input", inputs), ("output", outputs)):
            if (names := getattr(self, f"{noun}s")) and len(names) != size:
                raise DesignError(
                    f"plant.{noun}s has {counted(len(names), 'name')}, but the plant has "
                    f"{counted(size, noun)}: give one name for each"
                )


def _checked(key: str, given: Given) -> tuple[str, ...]:
    if given is None:
        return ()
    listed = [given] if isinstance(given, str) else given
    names = list(listed) if isinstance(listed, Iterable) and not isinstance(listed, Mapping) else []
    if not names:
        raise DesignError(f'plant.{key} is {brief(given)}: give a list of names, as in ["a", "b"]')
    for name in names:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise DesignError(f"plant.{key} has {brief(name)}: a name must be one line of text")
        if len(name) > _LONGEST:
            raise DesignError(f"plant.{key} has {brief(name)}: use at most {_LONGEST} characters")
    for name, count in Counter(names).items():
        if count > 1:
            raise DesignError(f"plant.{key} has {brief(name)} twice: give each its own name")
    return tuple(map(str, names))


def numbered(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{index + 1}" for index in range(count))


def channel_names(
    E: Array, D1: Array, states: Sequence[str], sensors: Sequence[str]
) -> tuple[str, ...]:
    """A channel that disturbs one state or one sensor is named after it, and any other d1, d2, …

    The names follow from the matrices alone, so they need not be stored or sent.
    """
    places = [f"process: {name}" for name in states] + [f"sensor: {name}" for name in sensors]
    n, entry = len(E), np.vstack([E, D1])
    square = entry.shape[0] == entry.shape[1]
    # Weights give symmetric blocks, one channel per place, even where a weight is zero or full.
    if square and not E[:, n:].any() and np.allclose(entry, entry.T, rtol=1e-9, atol=0):
        names = places
    else:
        names = [
            places[np.abs(column).argmax()] if np.count_nonzero(column) == 1 else f"d{index}"
            for index, column in enumerate(entry.T, 1)
        ]
    counts = Counter(names)
    return tuple(
        name if counts[name] == 1 else f"{name} (d{index})" for index, name in enumerate(names, 1)
    )
