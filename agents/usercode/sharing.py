"""Keeping agents from sharing state, which they could not do from processes of their own.

Each agent gets a deep copy of its parameters. What its code reaches in other ways, such as globals
and class attributes, cannot be copied. Digests of those values show when they have changed.
"""

import copy
import hashlib
import logging
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from h2sync.common.wording import listing

from .code import Code
from .modules import is_installed, is_private

_log = logging.getLogger("h2sync.agent")
_DEEPEST, _WIDEST = 6, 200
_is_library = cache(is_installed)

Values = dict[tuple[str, str], str]
"""The digest of each value, by the file of its module and its name."""


class Parameters:
    """The keywords of a user's class or function, to be handed to any number of agents."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.given = dict(given)
        self._holders: dict[str, str] = {}
        self.warnings: list[str] = []

    def copy_for(self, agent: str) -> dict[str, Any]:
        """Deep copies. What cannot be copied stays itself, with a warning once it is shared."""
        copies, seen = {}, dict[int, Any]()
        for name, value in self.given.items():
            try:
                copies[name] = copy.deepcopy(value, attempt := dict(seen))
                seen = attempt
            except Exception as error:  # noqa: BLE001
                copies[name] = value
                text = (
                    f"parameters.{name} cannot be copied ({error!s:.100}), so the agents of one "
                    "process share it. Make it in __init__, or give it a __deepcopy__ that returns "
                    "itself if it is meant to be shared"
                )
                if self._holders.setdefault(name, agent) != agent and text not in self.warnings:
                    self.warnings.append(text)
                    _log.warning("%s", text)
        return copies


@runtime_checkable
class HasCode(Protocol):
    """The factory of a plant, a controller or a world that a table describes."""

    @property
    def codes(self) -> Sequence[Code]:
        """The user's classes and functions behind it."""

    @property
    def parameters(self) -> Parameters:
        """What that code is given."""


def own_copy(code: Any) -> Any:
    """A deep copy of a callable object, if it allows one. A function is its own copy."""
    try:
        return copy.deepcopy(code)
    except Exception:  # noqa: BLE001
        return code


def generator(seed: int, role: str, agent: str) -> "np.random.Generator":
    """Random numbers that depend on these three alone."""
    key = hashlib.sha256(f"{role}/{seed}/{agent}".encode()).digest()
    return np.random.default_rng(int.from_bytes(key))


class SharedState:
    """Watches what the agents of one process share. It gets each agent's factories."""

    def __init__(self, factories: Iterable[object]) -> None:
        users = Counter(factories)
        self._factories = [each for each in users if isinstance(each, HasCode)]
        values: Values = {}
        holders = Counter[tuple[str, str]]()
        for each in self._factories:
            values |= (own := shared_values([each]))
            holders.update(dict.fromkeys(own, users[each]))
        self._before = {key: digest for key, digest in values.items() if holders[key] > 1}

    def warnings(self) -> list[str]:
        """Sentences on what the agents have shared since this was made. They are logged, too."""
        found = [text for each in self._factories for text in each.parameters.warnings]
        if self._before and (names := changed(self._before, shared_values(self._factories))):
            found.append(
                f"your code has changed {names}, which all agents of one process share, so a run "
                "with a process for each may give other numbers. Keep such state in self or in "
                "parameters, and draw random numbers from setup.rng"
            )
            _log.warning("%s", found[-1])
        return found


def other_code(ours: Values, factories: Iterable[object], where: str) -> list[str]:
    """A warning if this process has other code than the one that took `ours`, with `imported`."""
    if not (names := ours and changed(ours, shared_values(factories))):
        return []
    return [
        f"{where} runs other code than this program holds: it differs in {names}. A new process "
        "imports your modules afresh, so give values as parameters, and import an edited file again"
    ]


def shared_values(factories: Iterable[object], *, imported: bool = False) -> Values:
    """The user's own globals, class attributes, defaults and code that these reach by name.

    With `imported`, only those of modules that the user's program may have imported and changed.
    """
    found: Values = {}
    coming, seen = list[object](), dict[int, object]()
    for each in set(factories):
        if isinstance(each, HasCode):
            coming += [*(code.load() for code in each.codes), *each.parameters.given.values()]
    while coming:
        if id(thing := coming.pop()) in seen:
            continue
        seen[id(thing)] = thing
        for module, name, value in _members(thing):
            if not (imported and is_private(module)):
                text = repr(_content(value, _DEEPEST)).encode(errors="replace")
                found[module.rpartition(".")[2], name] = hashlib.sha256(text).hexdigest()[:16]
            coming.append(value)
        coming += _behind(thing)
    return found


def changed(before: Values, after: Values) -> str:
    """The names of the values of `before` that are no longer so, in words. Empty if none."""
    names = [
        name if module == "__main__" else f"{module}.{name}"
        for (module, name), digest in before.items()
        if after.get((module, name)) != digest
    ]
    return listing(sorted(names))


def _is_users(thing: object) -> bool:
    module = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return isinstance(module, str) and (
        module == "__main__" or not _is_library(module.partition(".")[0])
    )


def _behind(thing: object) -> list[object]:
    """The code that runs when `thing` is used."""
    if isinstance(thing, partial):
        return [thing.func]
    if isinstance(thing, MethodType | staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget]
    return list(thing.__bases__) if isinstance(thing, type) else [type(thing)]


def _members(thing: object) -> Iterator[tuple[str, str, object]]:
    if isinstance(thing, type) and _is_users(thing):
        for name, member in vars(thing).items():
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc")):
                yield thing.__module__, f"{thing.__name__}.{name}", member
    elif isinstance(thing, FunctionType) and _is_users(thing):
        module, code = thing.__module__, thing.__code__
        yield module, code.co_qualname, thing
        for name, cell in zip(code.co_freevars, thing.__closure__ or (), strict=True):
            try:
                yield module, f"{name} of {code.co_qualname}", cell.cell_contents
            except ValueError:
                continue
        names = set(_names(code))
        for name in names & thing.__globals__.keys() - {"__name__", "__file__"}:
            if not isinstance(value := thing.__globals__[name], ModuleType):
                yield module, name, value
            elif _is_users(value):
                yield from ((value.__name__, n, vars(value)[n]) for n in names & vars(value).keys())


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names(each)


def _content(value: Any, depth: int) -> object:
    """The value in a form whose `repr` is the same in every process."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        return hashlib.sha256(value.tobytes()).hexdigest()
    if value is None or isinstance(value, int | float | complex | str | bytes):
        return hex(value) if isinstance(value, int) else value
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_content(e, _DEEPEST) for e in value.co_consts]
    if not depth or isinstance(value, type):
        return None
    parts: Any
    if isinstance(value, FunctionType):
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__]
    elif isinstance(value, set | frozenset):
        return sorted(repr(_content(each, depth - 1)) for each in value)
    elif isinstance(value, dict | list | tuple | deque):
        parts = [len(value), *islice(value.items() if isinstance(value, dict) else value, _WIDEST)]
    elif type(value).__module__.startswith("numpy.random") and hasattr(value, "bit_generator"):
        parts = [value.bit_generator.state]
    elif _is_users(type(value)) or isinstance(value, SimpleNamespace):
        parts = [getattr(value, "__dict__", None)]
    else:
        return type(value).__name__
    return [_content(each, depth - 1) for each in parts]
