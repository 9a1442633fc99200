"""What the variables in a plant file mean, under the names that people give them."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.values import is_real
from h2sync.common.wording import brief, listing
from h2sync.design.model.conversions import realise

from .. import notes
from ..checks import choice
from ..formats.arrays import open_variables
from ..formats.binary import Variables
from ..formats.cells import folded, is_number, value_of
from ..formats.matrix import matrix

WEIGHTS = ("process_noise", "sensor_noise", "state_weight", "input_weight")
SPELLINGS = {"C": "C1", "D": "D22"}
NUMBERS = ("A", "B", "C1", "E", "D1", "C2", "D2", *WEIGHTS, "D11", "D22", *SPELLINGS, "num", "den")
NAMES = ("states", "inputs", "outputs")
FILE_KEYS = ("convention",)
HABITS = {"Q": "state_weight", "R": "input_weight", "W": "process_noise", "V": "sensor_noise"}

TEXTBOOK = {"B1": "E", "B2": "B", "C1": "C2", "C2": "C1", "D12": "D2", "D21": "D1"}
"""Our name for each matrix of the textbooks' generalised plant."""
TEXTBOOK_ONLY = ("B1", "B2", "D12", "D21")
CONVENTIONS = (
    "Textbooks write ẋ = A x + B1 d + B2 u, z = C1 x + D12 u, y = C2 x + D21 d, and the paper "
    "writes ẋ = A x + B u + E d, y = C1 x + D1 d, z = C2 x + D2 u, so that C1 and C2 change places"
)


def checked_matrices(entries: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """Each entry as an array, under its own name where it has two."""
    found: dict[str, Any] = {}
    for spelling, value in entries.items():
        name = SPELLINGS.get(spelling, spelling)
        array = matrix(value, prefix + spelling, square=name == "A")
        if name in found and not np.array_equal(found[name], array):
            raise ScenarioError(
                f"{prefix}{name[0]} and {prefix}{name} are two spellings of one matrix, but they "
                f"differ: give it once, as plant.{name}"
            )
        found[name] = array
    return found


def with_realisation(given: dict[str, Any]) -> dict[str, Any]:
    """The matrices, with A, B and C1 in place of a transfer function's `num` and `den`."""
    if given.keys().isdisjoint(("num", "den")):
        return given
    for name, other in (("num", "den"), ("den", "num")):
        if name not in given:
            raise ScenarioError(
                f"plant.{name} is missing: a transfer function needs it and {other}"
            )
    if clash := [name for name in ("A", "B", "C1") if name in given]:
        raise ScenarioError(f"plant.num and plant.den give A, B and C: leave plant.{clash[0]} out")
    rest = {name: value for name, value in given.items() if name not in ("num", "den")}
    return rest | dict(zip(("A", "B", "C1"), realise(given["num"], given["den"]), strict=True))


_SURE = re.compile(
    r"(ts|[dδ]t|deltat|tsa|tsamp(le|ling)?|sampl(e|ing)?(time|period|interval)|time?step|abtastzeit)"
    r"(s|sec|seconds|(?P<milli>ms))?"
)
_QUESTIONS = ("discrete", "isdiscrete", "discretetime", "isdtime")
_YES = ("true", "yes", "1", "1.0")
_OPPOSITES = ("continuous", "iscontinuous", "continuoustime", "isctime")
_NO = ("false", "no", "0", "0.0")
_FLAGS = (*_QUESTIONS, *_OPPOSITES, "domain", "timedomain", "timebase", "type", "modeltype", "time")
# These may as well be a time constant, a height or a solver's step.
_UNSURE = re.compile(r"h|t|td|fs|period|step(size)?|sampl(e|ing)(rate|frequency|freq)(hz)?")
_WITHIN = re.compile(r"sampl(e|ing)?(time|period|interval)|(t|time|discreti[sz]ation)step")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_DELAYS = ("inputdelay", "outputdelay", "iodelay", "internaldelay", "deadtime")
_TIME = re.compile(r"(\S+?) ?(s|sec|seconds?|ms|[uμµ]s)?")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "µs": 1e-6}


def is_sample_time(name: str) -> bool:
    """Whether a name can hardly mean anything but the sample time."""
    return _SURE.fullmatch(folded(name[:64])) is not None


def stored_sample_time(variables: Variables, *, looks_continuous: bool) -> float | None:
    """Seconds, or None if the file's model is continuous.

    Beside an A that `looks_continuous`, a name such as ts or dT may well be a settling time or a
    temperature, so only Ts and dt make the model discrete.
    """
    times: dict[str, float] = {}
    flags, unsure = [], []
    for name in variables:
        plain = folded(name[:64])
        sure = _SURE.fullmatch(plain)
        if not (sure or plain in _FLAGS or _may_be_sample_time(name[:64])):
            continue
        value = _single(variables, name)
        if plain in _FLAGS:
            word = str(value).lower()
            says = word.startswith("discrete") or (plain in _QUESTIONS and word in _YES)
            says = says or (plain in _OPPOSITES and word in _NO)
            flags += [f"{name} = {brief(value)}"] if says else []
        elif sure and value is not None:
            seconds = _seconds(value)
            if seconds is None or (seconds and looks_continuous and name not in ("Ts", "dt")):
                unsure.append(f"{name} = {brief(value)}")
                continue
            times[name] = seconds * (1e-3 if sure["milli"] else 1)
            if times[name] > 0 and (name not in ("Ts", "dt") or isinstance(value, str)):
                notes.warn(
                    f"{name} = {brief(value)} was read as a sample time of {times[name]:g} s, so "
                    "the model is discrete: set plant.dt to that, or to 0 if it is continuous"
                )
        elif is_real(value) and value > 0:
            unsure.append(f"{name} = {value:g}")
    known = {name: time for name, time in times.items() if time >= 0}
    if known and not math.isclose(min(known.values()), max(known.values())):
        raise ScenarioError(f"has different sample times, {brief(known)}: set plant.dt to one")
    flags += [name for name in times if name not in known]
    if flags and not any(known.values()):
        raise ScenarioError(
            f"{flags[0]} marks a discrete-time model whose sample time is unknown: set plant.dt to "
            "its step in seconds"
        )
    if unsure and not known:
        notes.warn(
            f"{unsure[0]} is not read, and the model was taken as continuous: if it is discrete, "
            "set plant.dt to its step in seconds, and otherwise to 0"
        )
    return next(iter(known.values()), 0.0) or None


def mind_timing(variables: Variables, dead_time: bool) -> None:
    """Warn of the properties of MATLAB's models that change what the matrices mean."""
    for name in variables:
        plain = folded(name[:64])
        if plain not in (*_DELAYS, "timeunit", "variable"):
            continue
        value = _single(variables, name)
        if plain in _DELAYS and is_real(value) and value > 0 and not dead_time:
            cure = "give it in seconds as plant.dead_time"
        elif plain == "timeunit" and isinstance(value, str) and value[:1].lower() not in "s":
            cure = "all times are taken as seconds, so convert the model to them"
        elif plain == "variable" and str(value).endswith("^-1"):
            cure = "num and den begin with the highest power of z, so pad them to one length"
        else:
            continue
        notes.warn(f"{name} = {brief(value)} is not read: {cure}, and remove {name}")


def _may_be_sample_time(name: str) -> bool:
    words = {word.lower() for word in _WORDS.findall(name)}
    plain = folded(name)
    return bool(words & {"ts", "dt"} or _UNSURE.fullmatch(plain) or _WITHIN.search(plain))


def _single(variables: Variables, name: str) -> Any:
    """The variable's one value, or None for anything else, such as a list of times."""
    try:
        value = variables[name]()
    except ScenarioError:
        if name in ("Ts", "dt"):
            raise
        return None
    for _ in range(4):
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            value = value.item()
        elif isinstance(value, list) and len(value) == 1:
            value = value[0]
        elif isinstance(value, dict) and "value" in value:
            value = f"{value['value']} {value.get('unit', '')}"
    return value if isinstance(value, int | float | str) else None


def _seconds(value: float | str) -> float | None:
    """The time: 0 for a continuous model, negative if it is unknown, and None for other text."""
    if isinstance(value, str):
        text = value.strip().lower()[:64]
        if text in ("", "none", "null", "false", "continuous", "n/a"):
            return 0.0
        found = _TIME.fullmatch(text)
        if found and is_number(found[1]):
            return value_of(found[1]) * _SECONDS.get(found[2], 1)
        return -1.0 if text in ("true", "unknown", "unspecified") else None
    return -1.0 if value is True or not abs(value) < 1e300 else float(value)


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
        mind_timing(self._variables, "dead_time" in self._entries)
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
