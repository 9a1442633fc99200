"""The names that a law or a goal finds: the plant's signals, the model, and the parameters."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.laws import SUMS
from h2sync.design import Plant

GAINS = frozenset({"F", "G"})
GOAL_SUMS = ("diff", "heard", "mean", "leader")
PAST = "past"
OPERATORS = frozenset({PAST, *SUMS, *GOAL_SUMS})
RESERVED = OPERATORS | {"y", "u", "end"}
"""No parameter, state or shorthand may have one of these names."""

Labels = Mapping[str, int]
"""The entries of a signal by name, counted from 0."""


@dataclass(frozen=True, eq=False)
class Scope:
    """What one agent's equations may name. A value that is not known yet is all NaN."""

    plant: Plant
    sizes: Mapping[str, int]
    """Of x, y and u. x is without the `hidden` states of a dead time, which follow it."""
    labels: Mapping[str, Labels]
    model: Mapping[str, Array]
    parameters: Mapping[str, Array]
    hidden: int = 0
    step: float = math.nan

    @classmethod
    def of(cls, plant: Plant, *, for_gains: bool = False) -> Self:
        """The scope of a plant, with no parameters, and with step, gains and degree unknown.

        Its model lacks any dead time, unless it is `for_gains`: F and G need those states.
        """
        hidden, plant = len(plant.A) - plant.order, plant if for_gains else plant.undelayed
        (n, m), p = plant.B.shape, len(plant.C1)
        shapes = {"Phi": (n, n), "S": (n, n), "h": (1, 1), "F": (m, n), "G": (n, p)}
        model = {name: getattr(plant, name) for name in ("A", "B", "C1", "C2", "D2")}
        model |= {name: np.full(shape, math.nan) for name, shape in shapes.items()}
        model |= {"C": plant.C1, "degree": np.full((1, 1), math.nan)}
        # An output that is one of the states goes by that state's name too.
        measured = (
            {plant.states[row.argmax()]: output}
            for output, row in enumerate(plant.C1)
            if np.count_nonzero(row) == 1 and row.max() == 1
        )
        labels = {
            "x": _numbered(plant.states),
            "y": agreed(measured) | _numbered(plant.outputs),
            "u": _numbered(plant.inputs),
        }
        return cls(plant, {"x": plant.order, "y": p, "u": m}, labels, model, {}, hidden)

    def at(self, step: float, gains: tuple[Array, Array] | None = None) -> Self:
        """The scope with its step, and with F and G if there is a design."""
        Phi, S = self.plant.hold(step)
        known = {"Phi": Phi, "S": S, "h": np.full((1, 1), step)}
        if gains is not None:
            known["F"], known["G"] = gains
        return replace(self, model={**self.model, **known}, step=step)

    def for_agent(self, parameters: Mapping[str, Array], degree: float = math.nan) -> Self:
        """The scope with one agent's parameters, each a 2-D array, and its Σ a_ij."""
        model = {**self.model, "degree": np.full((1, 1), degree)}
        return replace(self, model=model, parameters=parameters)

    @property
    def widths(self) -> Mapping[str, int]:
        """The columns of x, y and u in the matrices that act on them."""
        return {**self.sizes, "x": self.sizes["x"] + self.hidden}

    def labels_for(self, size: int) -> Labels:
        """The names for a law's state: those of x, y and u that have its size."""
        return agreed(self.labels[name] for name in self.sizes if self.sizes[name] == size)


def agreed(all_labels: Iterable[Labels]) -> dict[str, int]:
    """The names that stand for the same entry wherever they appear."""
    entries: dict[str, set[int]] = {}
    for labels in all_labels:
        for name, index in labels.items():
            entries.setdefault(name, set()).add(index)
    return {name: min(found) for name, found in entries.items() if len(found) == 1}


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: index for index, name in enumerate(names)}
