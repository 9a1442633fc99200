"""What the variables in a plant file mean, under the names that people give them."""

import difflib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.wording import brief, listing

from .. import notes
from ..formats.arrays import open_variables
from ..formats.cells import folded
from ..formats.matrix import matrix
from ..values import choice
from .plant_keys import (
    CONVENTIONS,
    HABITS,
    NAMES,
    NUMBERS,
    SPELLINGS,
    TEXTBOOK,
    TEXTBOOK_ONLY,
    WEIGHTS,
    checked_matrices,
)
from .sample_time import mind_timing, stored_sample_time

_KNOWN = (*NUMBERS, *TEXTBOOK_ONLY)
_LOWER = {name.lower(): name for name in _KNOWN if name[0].isupper()}
_TRANSFER = {"num": "num", "numerator": "num", "den": "den", "denominator": "den"}
# What a stray name, folded, was probably meant as.
_MEANT = {folded(name): SPELLINGS.get(name, name) for name in NUMBERS if name not in ("num", "den")}
_MEANT |= {
    folded(habit) + tail: key for habit, key in HABITS.items() for tail in ("", "lqr", "x", "u")
}
_MEANT |= dict.fromkeys(("qn", "qw", "qe", "qkf", "qk"), "process_noise")
_MEANT |= dict.fromkeys(("rn", "rv", "re", "rkf", "rk", "measurementnoise"), "sensor_noise")
_MEANT |= {"controlweight": "input_weight", "bw": "E"}


class PlantFile:
    """A file's variables, read beside the `entries` of the table that names it."""

    def __init__(self, path: Path, entries: Mapping[str, Any]) -> None:
        self._path, self._entries = path, entries
        self._variables = open_variables(path, lambda name: name in _KNOWN)
        if not any(name in _KNOWN for name in self._variables):
            self._variables = open_variables(
                path, lambda name: name == "a" or name.lower() in _TRANSFER
            )
        self._spelled = self._by_convention(self._spellings())

    def contents(self) -> str:
        """What the file holds, for the message that something is missing."""
        cure = "; for an ss object, save the results of [A, B, C, D] = ssdata(sys)"
        is_mat = self._path.suffix.lower() == ".mat"
        return f"the file holds {brief(list(self._variables))}{cure if is_mat else ''}"

    def holds_any(self, names: Collection[str]) -> bool:
        """Whether the file has one of these matrices, under whatever name."""
        return not self._spelled.keys().isdisjoint(names)

    def matrices(self, given: Collection[str], displaced: Collection[str]) -> dict[str, Any]:
        """The file's matrices and weights under our names, except where the table sets them."""
        skipped = {*given, *displaced}
        if skipped & {"num", "den"}:
            skipped |= {"A", "B", "C1", "D22"}
        stored = {
            name: _unwrapped(self._variables[spelling]())
            for name, spelling in self._spelled.items()
            if SPELLINGS.get(name, name) not in skipped
        }
        kept = {name: value for name, value in stored.items() if not _empty(value)}
        return checked_matrices(kept, "")

    def sample_time(self, A: Any) -> Any:
        """The table's `dt`, or else the file's, for this A or None. None means continuous time."""
        mind_timing(self._variables)
        if "dt" in self._entries:
            return self._entries["dt"]
        # A workspace often keeps the step for a later c2d beside the continuous model. Sampling
        # puts the eigenvalues near 1, while those of most continuous models sum to 0 or less.
        doubt = A is not None and ("Ad" in self._variables or np.atleast_2d(A).trace() <= 0)
        dt = stored_sample_time(self._variables, looks_continuous=doubt)
        if dt and doubt:
            notes.warn(
                f"the sample time of {dt:g} s makes A discrete, but A may be a continuous model: "
                f"set plant.dt to 0 if it is, and otherwise to {dt:g}"
            )
        return dt

    def names(self) -> dict[str, list[str]]:
        """The lists of names that the file holds and the table does not."""
        found = {}
        for key in (key for key in NAMES if key in self._variables and key not in self._entries):
            try:
                value = self._variables[key]()
            except ScenarioError:
                continue
            entries = value.ravel()[:1000].tolist() if isinstance(value, np.ndarray) else value
            if isinstance(entries, list) and entries:
                texts = [e.item() if getattr(e, "size", 0) == 1 else e for e in entries]
                if all(isinstance(text, str) for text in texts):
                    found[key] = [text.strip() for text in texts]
        return found

    def mind_strays(self, relevant: Collection[str] = NUMBERS) -> None:
        """Warn of names that are not read, though they look like one of the `relevant` keys."""
        strays = {}
        for name in list(self._variables)[:1000]:
            key = None if name in self._spelled.values() else _meant(name)
            # Beside the real thing, a lone small letter is a parameter such as a damping c.
            taken = {SPELLINGS.get(each, each) for each in (*self._spelled, *self._entries)}
            settled = key in self._entries or (key in taken and len(name) < 4)
            if key in relevant and not settled and not self._is_trivial(name):
                strays[brief(name)] = f"plant.{key}"
        if strays:
            notes.warn(
                f"{listing(list(strays))} {'are' if len(strays) > 1 else 'is'} not read: use "
                f"{listing(list(strays.values()))}, or the same name in the file, if that is meant"
            )

    def _is_trivial(self, name: str) -> bool:
        """Whether the variable is no matrix, is zero, or is an `ss` model's unit descriptor."""
        try:
            value = np.atleast_2d(matrix(self._variables[name](), name))
        except ScenarioError:
            return len(name) < 4
        return not value.any() or (name == "e" and np.array_equal(value, np.eye(len(value))))

    def _spellings(self) -> dict[str, str]:
        """The variable that holds each matrix. A small letter serves for an absent capital."""
        names = self._variables.keys()
        found = {name: name for name in names if name in _KNOWN and name not in _TRANSFER}
        have = {SPELLINGS.get(name, name) for name in (*found, *self._entries)}
        lower = {_LOWER[name]: name for name in names if name in _LOWER}
        if "A" not in have and "A" in lower:
            found = lower | found
            if found.get("E") == "e" and "D1" not in found and self._is_descriptor():
                del found["E"]
        elif "A" in have:
            lacking = {"B", "C1"} - have - ({"B"} if "B2" in have else set())
            lacking |= (
                {"D22"} - have if any(SPELLINGS.get(n, n) in lacking for n in lower) else set()
            )
            found |= {
                key: name for key, name in lower.items() if SPELLINGS.get(key, key) in lacking
            }
        else:
            found |= {_TRANSFER[name.lower()]: name for name in names if name.lower() in _TRANSFER}
        return found

    def _is_descriptor(self) -> bool:
        """In MATLAB's `ss`, a square e is the matrix before ẋ, and has nothing to do with our E."""
        value = self._variables["e"]()
        if _empty(value) or len(set(np.atleast_2d(matrix(value, "e")).shape)) > 1:
            return False
        if not self._is_trivial("e"):
            raise ScenarioError(
                "e may be the matrix of a descriptor model, e ẋ = a x + b u: then save e\\a and "
                "e\\b without it. If it is how the disturbance enters, call it E"
            )
        return True

    def _by_convention(self, found: dict[str, str]) -> dict[str, str]:
        convention = self._entries.get("convention")
        if convention is not None:
            choice(convention, "plant.convention", ("paper", "textbook"))
        if convention == "textbook":
            renamed = {TEXTBOOK[key]: name for key, name in found.items() if key in TEXTBOOK}
            others = {key: name for key, name in found.items() if key not in TEXTBOOK}
            return others | renamed
        shown = [found[key] for key in TEXTBOOK_ONLY if key in found]
        if shown and convention is None:
            text = (
                f"{listing(shown)} {'are' if shown[1:] else 'is'} among the textbooks' names. "
                f'{CONVENTIONS}. Set plant.convention = "textbook" to read the file so, or "paper"'
            )
            # Without B, or with a C beside C1, the paper's names give no plant at all.
            if "B" not in {*found, *self._entries} or self._has_two_outputs(found):
                raise ScenarioError(text)
            notes.warn(f"{text}, as was done here")
        return {key: name for key, name in found.items() if key not in TEXTBOOK_ONLY}

    def _has_two_outputs(self, found: Mapping[str, str]) -> bool:
        if not found.keys() >= {"C", "C1"} or self._entries.keys() & {"C", "C1"}:
            return False
        return not np.array_equal(self._variables[found["C"]](), self._variables[found["C1"]]())


def _meant(name: str) -> str | None:
    plain = folded(name[:64])
    if plain in ("w", "v") and name.islower():  # Signals, as a rule.
        return None
    near = difflib.get_close_matches(plain, list(map(folded, WEIGHTS)), n=1, cutoff=0.85)
    return _MEANT.get(plain) or (_MEANT[near[0]] if near else None)


def _unwrapped(value: Any) -> Any:
    """MATLAB's `tfdata` puts each list of coefficients into a cell."""
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.size == 1
    return value.item() if is_cell else value


def _empty(value: Any) -> bool:
    return value is None or 0 in getattr(value, "shape", ()) or (type(value) is list and not value)
