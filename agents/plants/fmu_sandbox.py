"""Keeping FMUs in one process apart, where Python and the system go by a file's name alone."""

import ctypes
import hashlib
import os
import re
import sys
import threading
from pathlib import Path
from types import ModuleType

import fmpy

from h2sync.common.errors import PlantError

from ..usercode.modules import is_installed

_LIBRARY = re.compile(r"\.(so(\.\d+)*|dll|dylib)$", re.IGNORECASE)
_libraries: dict[str, tuple[bytes, str]] = {}
"""For the name of each library that an FMU has brought: its digest and its FMU."""
_python = threading.RLock()


class Sandbox:
    """Surrounds each call to the FMU that was unpacked in `folder`.

    An FMU that is written in Python imports its files into our interpreter. They are there only
    during its own calls, or the next FMU with a model.py would get this one's.
    """

    def __init__(self, name: str, folder: Path, main: str) -> None:
        for platform in (fmpy.platform, fmpy.platform_tuple):
            for path in folder.glob(f"binaries/{platform}/**/*"):
                if _LIBRARY.search(path.name) and path.stem != main and path.is_file():
                    _claim(path, name)
        self._resources = folder / "resources"
        files = [path.relative_to(self._resources) for path in self._resources.glob("**/*.py")]
        names = {file.parts[0].removesuffix(".py") for file in files}
        # PythonFMU packs itself into each FMU, and is the same for all of them.
        self._names = {each for each in names - {"pythonfmu"} if not is_installed(each)}
        self._theirs: dict[str, ModuleType] = {}
        self._ours: dict[str, ModuleType] = {}

    def __enter__(self) -> None:
        if self._names:
            _python.acquire()
            self._ours = self._swap(self._theirs)
            sys.path.insert(0, str(self._resources))

    def __exit__(self, *_: object) -> None:
        _flush_c_output()
        if self._names:
            self._theirs = self._swap(self._ours)
            sys.path[:] = [each for each in sys.path if Path(each) != self._resources]
            _python.release()

    def _swap(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        names = [name for name in self._names if name in sys.modules]
        if packages := tuple(f"{n}." for n in names if hasattr(sys.modules[n], "__path__")):
            names += [name for name in list(sys.modules) if name.startswith(packages)]
        before = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return before


def _claim(library: Path, fmu: str) -> None:
    """The system loads a library that others depend on once, whichever folder asks for it."""
    content = hashlib.sha256(library.read_bytes()).digest()
    earlier, other = _libraries.get(library.name, (content, fmu))
    if earlier != content and _is_loaded(library.name):
        raise PlantError(
            f"it brings a library {library.name}, and {other} has brought another of that name, "
            "but a process can load only one: give each agent a process of its own, as "
            "`h2sync run` does, or rename one library"
        )
    _libraries[library.name] = content, fmu


def _is_loaded(library: str) -> bool:
    if sys.platform == "win32":
        return bool(ctypes.windll.kernel32.GetModuleHandleW(library))
    try:
        ctypes.CDLL(library, os.RTLD_NOLOAD)
    except OSError:
        return False
    return True


def _flush_c_output() -> None:
    """What `printf` has written would wait in C's buffer, and be lost when an agent ends."""
    if _C is not None:
        _C.fflush(None)


_C = None if sys.platform == "win32" else ctypes.CDLL(None)
