"""A plant some of whose outputs are angles, from a sensor that wraps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import SettingsError
from h2sync.common.wording import brief, suggest

from ..usercode.checks import Table, positive
from .base import LocalPlant, PlantSetup, StoppablePlant, advice_of, make_safe


@dataclass(frozen=True)
class Angles:
    """Which outputs are angles, counted from 1, and the size of a whole turn."""

    outputs: tuple[int, ...]
    turn: float

    @classmethod
    def from_table(cls, table: Table, names: Sequence[str]) -> "Angles | None":
        """Read `angles` and `turn`. `names` are the scenario's for the outputs, where known."""
        given = table.get("angles", [])
        given = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
        entries = given if isinstance(given, list | tuple) else [given]
        if "turn" in table and not entries:
            raise SettingsError("turn needs angles, the outputs that it is for: angles = [1]")
        turn = positive(table, "turn", math.tau)
        if turn == math.inf:
            raise SettingsError("turn is inf, but must be a whole turn, such as 360 for degrees")
        return cls(tuple(_number(entry, names) for entry in entries), turn) if entries else None

    def turns(self, count: int) -> Array:
        """A whole turn for each of `count` outputs that is an angle, and 0 for the others."""
        if max(self.outputs) > count:
            raise SettingsError(
                f"angles names output {max(self.outputs)}, but the model measures only {count}"
            )
        return np.array([self.turn * (index + 1 in self.outputs) for index in range(count)])


class UnwrappedPlant(StoppablePlant):
    """Counts whole turns, so that y does not jump where the sensor wraps.

    Neighbours may still count from different turns. Whoever compares their samples with ours
    must therefore move them to the nearest turn: see `turns_of`.
    """

    def __init__(self, plant: LocalPlant, turns: Array, setup: PlantSetup) -> None:
        self._plant, self.turns, self.advice = plant, turns, advice_of(plant)
        self._expected = setup.C1 @ setup.x0
        self._last: Array | None = None

    def measure(self, d: Array) -> Array:
        y = self._plant.measure(d)
        if self._last is None:
            # x0 tells the turn where it fits the reading. It may as well have been drawn at random.
            near = nearest_turn(y, self._expected, self.turns)
            self._last = np.where(np.abs(near - self._expected) <= self.turns / 4, near, y)
        else:
            self._last = nearest_turn(y, self._last, self.turns)
        return self._last.copy()

    def advance(self, u: Array, d: Array) -> None:
        self._plant.advance(u, d)

    def state(self) -> Array | None:
        return self._plant.state()

    def save(self) -> bytes | None:
        saved = self._plant.save()
        last = np.full(len(self.turns), np.nan) if self._last is None else self._last
        return None if saved is None else last.astype("<f8").tobytes() + saved

    def restore(self, saved: bytes) -> None:
        last = np.frombuffer(saved, "<f8", len(self.turns))
        self._last = None if np.isnan(last).any() else last
        self._plant.restore(saved[last.nbytes :])

    def make_safe(self, *, halted: bool) -> None:
        make_safe(self._plant, halted=halted)

    def close(self) -> None:
        self._plant.close()


def turns_of(plant: object) -> Array | None:
    """The `turns` for `nearest_turn`, one per output, or None if none of them is an angle."""
    return plant.turns if isinstance(plant, UnwrappedPlant) else None


def _number(entry: object, names: Sequence[str]) -> int:
    if isinstance(entry, str):
        if entry in names:
            return list(names).index(entry) + 1
        if entry[:1] == "y" and entry[1:].isdecimal() and len(entry) < 9 and int(entry[1:]):
            return int(entry[1:])
        hint = suggest(entry, names) if names else "give its number, counted from 1"
        raise SettingsError(f"angles: there is no output {brief(entry)}: {hint}")
    if isinstance(entry, bool) or not isinstance(entry, int) or entry < 1:
        raise SettingsError(
            f"angles has {brief(entry)}, but must list outputs by name, or by number from 1"
        )
    return entry
