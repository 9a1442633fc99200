"""Finding the class or function that a table names."""

import inspect
import os
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from h2sync.common.errors import SettingsError
from h2sync.common.wording import suggest

from .calls import WorkingFolder, describe
from .fingerprint import of_file, of_object
from .modules import import_module, run_file

_moved_to: WeakKeyDictionary[ModuleType, str] = WeakKeyDictionary()
"""The working folder that a module chose while it was imported."""


def names_code(use: object) -> bool:
    """Whether a table's `use` is meant as Python code."""
    return callable(use) or (isinstance(use, str) and (":" in use or use.endswith(".py")))


class Code:
    """A class or function: itself, "file.py:Name" or "module:Name". Each process loads its own."""

    def __init__(self, source: str | Callable[..., Any], folder: Path) -> None:
        self._source, self._folder = source, folder
        if isinstance(source, str):
            self.name = Path(source).name
            self._place, _, self._member = source.rpartition(":")
            if not self._place or not self._member.isidentifier():
                raise SettingsError(
                    f"{source!r} names no class or function: write it as file.py:Name"
                )
        else:
            self.name = getattr(source, "__name__", type(source).__name__)
            # Taken here, because a notebook's source does not travel to other processes.
            self._fingerprint = of_object(source)

    def load(self) -> Callable[..., Any]:
        """The class or function. Raises `SettingsError` if it cannot be had."""
        if not isinstance(self._source, str):
            return self._source
        module = self._module()
        found: Callable[..., Any] | None = getattr(module, self._member, None)
        if not callable(found):
            names = [key for key, value in vars(module).items() if callable(value)]
            hint = suggest(self._member, names) if names else "it defines none"
            raise SettingsError(f"{self._place} has no class or function {self._member!r}: {hint}")
        return found

    def enter(self) -> Callable[..., Any]:
        """`load`, from within a guarded call, which then has the folder that the file chose."""
        if isinstance(self._source, str) and (folder := _moved_to.get(self._module())):
            os.chdir(folder)
        return self.load()

    def fingerprint(self) -> str:
        """A digest of the code that `load` gives in this process."""
        if not isinstance(self._source, str):
            return self._fingerprint
        if self._place.endswith(".py"):
            path = self._folder / self._place
            return of_file(path, path.parent)
        try:
            return _of_module(self._module())
        except SettingsError:
            return "missing"

    def check_call(self, arguments: tuple[str, ...], keywords: Mapping[str, Any]) -> None:
        """Refuse code that cannot be called with these arguments and parameters."""
        code = self.load()
        try:
            inspect.signature(code).bind(*arguments, **keywords)
        except TypeError as error:
            call = ", ".join([*arguments, *(f"{name}=…" for name in keywords)])
            raise SettingsError(f"cannot call {self.name}({call}): {error}") from None
        except ValueError:
            pass  # Compiled code may have no signature.

    def check_class(self, base: Any, parameters: Mapping[str, Any]) -> None:
        """Refuse all but a whole subclass of `base`, made as `Class(setup, **parameters)`."""
        kind: Any = self.load()
        if base not in getattr(kind, "__mro__", ()):
            raise SettingsError(f"{self.name} must be a subclass of h2sync.agents.{base.__name__}")
        if missing := sorted(kind.__abstractmethods__):
            raise SettingsError(f"{self.name} must define {' and '.join(missing)}")
        if kind.save is not base.save and kind.restore is base.restore:
            raise SettingsError(f"{self.name} defines save, so it must define restore too")
        if kind.__init__ is object.__init__:
            raise SettingsError(f"{self.name} must define __init__(self, setup)")
        self.check_call(("setup",), parameters)

    def _module(self) -> ModuleType:
        place, path, folder = self._place, self._folder / self._place, WorkingFolder()
        if place.endswith(".py") and not path.is_file():
            raise SettingsError(f"there is no file {path}")
        try:
            with folder:
                is_file = place.endswith(".py")
                module = run_file(path) if is_file else import_module(place, self._folder)
        except (Exception, SystemExit) as error:
            hint = f". For the file, write {place}.py:{self._member}" * Path(f"{path}.py").is_file()
            raise SettingsError(f"cannot load {place}: {describe(error)}{hint}") from error
        if folder.theirs is not None:
            _moved_to[module] = folder.theirs
        return module


@cache
def _of_module(module: ModuleType) -> str:
    """Taken once, because Python does not read an imported module's file again either."""
    file = getattr(module, "__file__", None)
    if file is None or not file.endswith(".py"):
        return ""
    path = Path(file)
    return of_file(path, path.parents[module.__name__.count(".") + (path.stem == "__init__")])
