"""Distributed H2 control of linear agents, run as real processes over MQTT.

Every name of `h2sync.api` is here too, and is loaded at its first use. `h2sync.design` is the
subpackage with the mathematics. Calling it designs a scenario, as `h2sync.api.design` does.

Examples
--------
>>> import h2sync
>>> scenario = h2sync.demo()
>>> h2sync.design(scenario).synchronises
True
>>> h2sync.simulate(scenario).steps
2000
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from .common import plotting as _plotting

if TYPE_CHECKING:
    # A type checker keeps the first meaning of a name, so it too sees `design` as the subpackage.
    from . import design as design
    from .api import *  # type: ignore[no-redef]  # noqa: F403

    __version__: str

_plotting.register("design", "h2sync.monitor.figures.design:plot_design")
_plotting.register("run", "h2sync.monitor.figures.plot:plot")

_SUBPACKAGES = (
    *("agents", "api", "cli", "common", "coordinator"),
    *("deploy", "design", "monitor", "plan", "scenario", "simulator", "wire"),
)


class _Module(ModuleType):
    def __reduce__(self) -> tuple[Any, ...]:
        # cloudpickle sends a user's plant with the modules that it names, but knows no subclass.
        return import_module, (self.__name__,)


class _CallableDesign(_Module):
    """The subpackage `design`, which also stands in for the function whose name it takes."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return import_module("h2sync.api").design(*arguments, **options)


class _Package(_Module):
    """Loads nothing until asked, because an agent must get by without scipy."""

    def __getattr__(self, name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("h2sync")
        if name in _SUBPACKAGES:
            return import_module(f"h2sync.{name}")
        if name.startswith("_") and name != "__all__":
            raise AttributeError(f"module 'h2sync' has no attribute {name!r}")
        api = import_module("h2sync.api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'h2sync' has no attribute {name!r}", name=name, obj=self)
        return getattr(api, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Python binds a subpackage to its parent here, however it came to be imported.
        if name == "design" and type(value) is ModuleType:
            value.__class__ = _CallableDesign
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*self.__all__, *_SUBPACKAGES, "__version__"})


sys.modules[__name__].__class__ = _Package
