"""The sample time in a plant file, in any spelling. Missing one would give a wrong model."""

import math
import re
from typing import Any

import numpy as np

from h2sync.common.errors import ScenarioError
from h2sync.common.values import is_real
from h2sync.common.wording import brief

from .. import notes
from ..formats.cells import folded, is_number, value_of
from ..formats.variables import Variables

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


def mind_timing(variables: Variables) -> None:
    """Warn of the properties of MATLAB's models that change what the matrices mean."""
    for name in variables:
        plain = folded(name[:64])
        if plain not in (*_DELAYS, "timeunit", "variable"):
            continue
        value = _single(variables, name)
        if plain in _DELAYS and is_real(value) and value > 0:
            cure = "the plant has no dead time, so put a Padé approximation into its model"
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
