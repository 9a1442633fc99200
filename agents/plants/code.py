"""Finding a user's Python code, and the plant that is a class of theirs."""

import copy
import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from h2sync.common.errors import SettingsError
from h2sync.common.wording import suggest

from .base import LocalPlant, PlantSetup
from .guard import describe
from .recipe import Recipe, Table, parameters


class Code:
    """A class or function: itself, "file.py:Name" or "module:Name". Each process loads its own."""

    def __init__(self, source: str | Callable[..., Any], folder: Path) -> None:
        self._source, self._folder = source, folder
        if isinstance(source, str):
            self.name = Path(source).name
        else:
            self.name = getattr(source, "__name__", type(source).__name__)

    def load(self) -> Callable[..., Any]:
        """The class or function. Raises `SettingsError` if it cannot be had."""
        if not isinstance(self._source, str):
            return self._source
        place, _, name = self._source.rpartition(":")
        if not place or not name.isidentifier():
            raise SettingsError(
                f"{self._source!r} names no class or function: write it as file.py:Name"
            )
        path = self._folder / place
        if place.endswith(".py") and not path.is_file():
            raise SettingsError(f"there is no file {path}")
        try:
            if place.endswith(".py"):
                module = _run_file(path, path.read_bytes())
            else:
                module = importlib.import_module(place)
        except (Exception, SystemExit) as error:
            hint = f". For the file, write {place}.py:{name}" * Path(f"{path}.py").is_file()
            raise SettingsError(f"cannot load {place}: {describe(error)}{hint}") from error
        found: Callable[..., Any] | None = getattr(module, name, None)
        if not callable(found):
            names = [key for key, value in vars(module).items() if callable(value)]
            hint = suggest(name, names) if names else "it defines none"
            raise SettingsError(f"{place} has no class or function {name!r}: {hint}")
        return found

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


class ClassRecipe(Recipe):
    """A subclass of `LocalPlant`, made with `Class(setup, **parameters)`."""

    keys = ("parameters", "timeout")

    def __init__(self, table: Table, code: Code) -> None:
        self._code, self._parameters = code, parameters(table)
        kind = code.load()
        if not (isinstance(kind, type) and issubclass(kind, LocalPlant)):
            raise SettingsError(f"{code.name} must be a subclass of h2sync.agents.LocalPlant")
        if missing := sorted(kind.__abstractmethods__):
            raise SettingsError(f"{code.name} must define {' and '.join(missing)}")
        if kind.save is not LocalPlant.save and kind.restore is LocalPlant.restore:
            raise SettingsError(f"{code.name} defines save, so it must define restore too")
        code.check_call(("setup",), self._parameters)

    def check(self, setup: PlantSetup) -> None:
        """A class shows its sizes only by running."""

    def open(self, setup: PlantSetup) -> LocalPlant:
        plant: LocalPlant = self._code.load()(copy.deepcopy(setup), **self._parameters)
        return plant


@cache
def _run_file(path: Path, source: bytes) -> ModuleType:
    """Run a file once for each content, so that a notebook sees an edit."""
    # A name of its own keeps a file called signal.py from replacing the standard module.
    module = ModuleType(f"h2sync_plant_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module
