"""Running a user's file, so that the modules that it imports from beside it are its own.

Python keeps one module per name. Left to it, a/car.py and b/car.py would share whichever
`params` came first, and two agents would run one model without a word.
"""

import builtins
import hashlib
import importlib
import site
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_PREFIX = "h2sync_user_"
_folders: dict[str, "_Folder"] = {}
_lock = threading.RLock()


def run_file(path: Path) -> ModuleType:
    """The file's module. It runs again only if it, or a module beside it, has been edited."""
    with _lock:
        package = _package_of(path.parent)
        if package not in _folders or _folders[package].edited():
            added = _folders[package].added if package in _folders else []
            _folders[package] = _Folder(path.parent, package, added)
        return _folders[package].run(path)


def import_module(name: str, folder: Path) -> ModuleType:
    """An installed module, or one of `folder`'s, but never one that another folder has brought."""
    _refuse_foreign(name, _package_of(folder))
    return importlib.import_module(name)


def is_installed(name: str) -> bool:
    """Whether a top-level module is Python's own or an installed one. Those always win."""
    if name in sys.stdlib_module_names or name == "h2sync":
        return True
    spec = PathFinder.find_spec(name, [*site.getsitepackages(), site.getusersitepackages()])
    return spec is not None and spec.origin is not None


class _Folder:
    """A folder of user's files, as a package of a name that no other folder has."""

    def __init__(self, path: Path, package: str, added: list[str]) -> None:
        self.package, self.sources = package, dict[Path, bytes]()
        self.builtins = {**vars(builtins), "__import__": self._import}
        self.added = added
        """What its files have put on `sys.path`. That stays there when they are run again."""
        self._places = [str(path), *added]
        self._path_before: list[str] | None = None
        self._own: dict[str, bool] = {}
        for name in [name for name in sys.modules if name.partition(".")[0] == package]:
            del sys.modules[name]
        root = sys.modules[package] = ModuleType(package)
        root.__path__ = self._places
        importlib.invalidate_caches()
        _Finder.install()

    def edited(self) -> bool:
        try:
            return any(path.read_bytes() != source for path, source in self.sources.items())
        except OSError:
            return True

    def holds(self, name: str) -> bool:
        return PathFinder.find_spec(name, self._places) is not None

    def has_put_on_path(self, name: str) -> bool:
        """Whether Python would find this module in a part of the folder that its files added."""
        self._note_places()
        # Libraries add places of their own as they are imported.
        root = Path(self._places[0])
        near = [each for each in self.added if root in (Path(each), Path(each).parent)]
        own = PathFinder.find_spec(name, near)
        first = own and own.origin and PathFinder.find_spec(name)
        return bool(own and first and first.origin == own.origin and not is_installed(name))

    def run(self, path: Path) -> ModuleType:
        name = f"{self.package}.{path.stem.replace('.', '_')}"
        if name in sys.modules:
            return sys.modules[name]
        spec = spec_from_file_location(name, path, loader=_Loader(name, str(path), self))
        assert spec is not None
        assert spec.loader is not None
        module = sys.modules[name] = module_from_spec(spec)
        self._path_before = list(sys.path)
        _Finder.prefer(self)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
        finally:
            self._note_places()
            self._path_before = None
            _Finder.prefer(None)
        return module

    def _note_places(self) -> None:
        """What a file adds to `sys.path` while it runs is as much its own as its folder."""
        if self._path_before is not None:
            known = {*self._path_before, *self.added}
            new = [str(entry) for entry in sys.path if str(entry) not in known]
            self.added += new
            self._places += new

    def _import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Any = (),
        level: int = 0,
    ) -> ModuleType:
        top = name.partition(".")[0]
        if level or not self._is_own(top):
            if not level:
                _refuse_foreign(top, self.package)
            return __import__(name, globals, locals, fromlist, level)
        module = __import__(f"{self.package}.{name}", globals, locals, fromlist or ("__name__",))
        return module if fromlist else sys.modules[f"{self.package}.{top}"]

    def _is_own(self, name: str) -> bool:
        if name not in self._own:
            self._note_places()
            spec = PathFinder.find_spec(name, self._places)
            if spec is None and not is_installed(name):
                return False
            self._own[name] = spec is not None and not is_installed(name) and _needs_own(name, spec)
        return self._own[name]


def _package_of(folder: Path) -> str:
    return _PREFIX + hashlib.sha256(bytes(folder.resolve())).hexdigest()[:12]


def _refuse_foreign(name: str, package: str) -> None:
    top = name.partition(".")[0]
    if top in sys.modules:
        loaded = sys.modules[top]
        foreign = _is_private(loaded) and not loaded.__name__.startswith(package)
    else:
        holders = [folder.package for folder in _folders.values() if folder.holds(top)]
        foreign = bool(holders) and package not in holders and not _found_otherwise(top)
    if foreign:
        raise ModuleNotFoundError(f"No module named {top!r}", name=top)


def _found_otherwise(name: str) -> bool:
    finders = [each for each in sys.meta_path if not isinstance(each, _ByPlainName)]
    return any(each.find_spec(name, None) for each in finders if hasattr(each, "find_spec"))


def _needs_own(name: str, spec: ModuleSpec) -> bool:
    """Whether `import name`, left to Python, would be wrong for the module that `spec` finds."""
    loaded = sys.modules.get(name)
    if spec.origin is None:
        # A bare folder is a package only where nothing else has its name.
        other = getattr(loaded, "__spec__", None) or PathFinder.find_spec(name)
        return other is None or other.origin is None
    # The user's program may have imported this very file, to set its values.
    file = getattr(loaded, "__file__", None)
    shared = getattr(loaded, "__name__", None) == name and file is not None
    return not (shared and Path(str(file)).resolve() == Path(spec.origin).resolve())


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, folder: _Folder) -> None:
        super().__init__(name, path)
        self._folder = folder

    def get_code(self, fullname: str) -> CodeType:
        # Cached bytecode goes by the second of the last edit, and so can miss one.
        source = self._folder.sources[Path(self.path)] = Path(self.path).read_bytes()
        return compile(source, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self._folder.builtins
        super().exec_module(module)


class _Finder:
    """Finds the modules of the folders' packages."""

    _running: _Folder | None = None

    @classmethod
    def install(cls) -> None:
        if cls not in sys.meta_path:
            sys.meta_path.insert(0, cls)
            sys.meta_path.append(_ByPlainName())

    @classmethod
    def prefer(cls, folder: _Folder | None) -> None:
        """Plain names now mean this folder's modules, whatever they meant for another."""
        cls._running = folder
        for name, module in list(sys.modules.items()) if folder else ():
            if not name.startswith(_PREFIX) and _is_private(module):
                del sys.modules[name]

    @classmethod
    def holders(cls, name: str) -> list[_Folder]:
        if cls._running is not None and cls._running.holds(name):
            return [cls._running]
        return [folder for folder in _folders.values() if folder.holds(name)]

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        # Found through `sys.path`, it would be kept under its plain name for all folders.
        if path is None and any(each.has_put_on_path(name) for each in list(_folders.values())):
            return _ByPlainName().find_spec(name)
        folder = _folders.get(name.partition(".")[0])
        spec = None if folder is None else PathFinder.find_spec(name, path)
        if folder and spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin, folder)
        return spec


class _ByPlainName:
    """Serves `importlib.import_module` and `pickle`, which do not say whose import it is."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        holders = _Finder.holders(name) if path is None else []
        if len(holders) > 1:
            raise ImportError(
                f"several folders of plants or controllers have a module {name!r}: "
                f"write `import {name}`, or give the modules different names",
                name=name,
            )
        return ModuleSpec(name, self, loader_state=holders[0]) if holders else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        name, folder = module.__name__, module.__spec__.loader_state
        sys.modules[name] = importlib.import_module(f"{folder.package}.{name}")


def is_private(name: str) -> bool:
    """Whether a module of this name was run by `run_file`, so that no program imports it."""
    return name.startswith(_PREFIX)


def _is_private(module: object) -> bool:
    return type(module) is ModuleType and is_private(str(vars(module).get("__name__")))
