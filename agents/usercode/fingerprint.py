"""Digests of users' settings and code, by which a checkpoint knows whose state it holds.

They are alike on every machine: no path, line ending or address in memory enters them.
"""

import ast
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType

import numpy as np

from .checks import Table
from .modules import is_installed

_CODE = ", code "


def identity_of(name: str, settings: str, code: str) -> str:
    """The words that a checkpoint keeps about a plant or a controller."""
    return f"{name} (settings {settings}{_CODE + code if code else ''})"


def digest(*parts: object) -> str:
    """Eight hex digits for values that `repr` spells alike everywhere."""
    return hashlib.sha256("".join(map(repr, parts)).encode()).hexdigest()[:8]


def of_settings(table: Table) -> str:
    """The digest of a table. It must stay as it is, because stored checkpoints hold it."""
    # These hold paths or code, or have no part in the numbers.
    return digest(_plain({k: table[k] for k in table if k not in ("use", "output", "timeout")}))


def of_file(path: Path, root: Path) -> str:
    """The digest of a file, and of those below `root` that its import statements reach."""
    texts, coming, package = dict[Path, bytes](), [path], path.relative_to(root).parts[0]
    while coming:
        if (file := coming.pop()) not in texts and file.is_file():
            texts[file] = _normal(file.read_bytes())
            for level, name in _imports(texts[file]):
                parts = name.split(".") if name else []
                base = file.parents[min(level, len(file.parents)) - 1] if level else root
                reached = [base.joinpath(*parts[:count]) for count in range(1, len(parts) + 1)]
                files = [
                    Path(f"{each}{end}") for each in reached for end in (".py", "/__init__.py")
                ]
                found = [each for each in files if each.is_file()]
                if found and (level or parts[0] == package or not is_installed(parts[0])):
                    coming += found
    return digest(sorted(texts.values()))


def of_object(code: object) -> str:
    """The digest of a class or function, and of the user's own definitions that it names."""
    return digest(*_describe(code, _package(code), set()))


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return sorted((str(key), _plain(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    return value if isinstance(value, str) else type(value).__name__


def _normal(source: bytes) -> bytes:
    return b"\n".join(source.removeprefix(b"\xef\xbb\xbf").splitlines()).rstrip()


@lru_cache(64)
def _imports(source: bytes) -> list[tuple[int, str]]:
    """Each module that the source may import, with the number of its leading dots."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []
    found = []
    for node in nodes:
        if isinstance(node, ast.Import):
            found += [(0, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            stem = f"{node.module}." if node.module else ""
            found += [(node.level, stem + alias.name) for alias in node.names]
    return found


def _describe(value: object, home: str, seen: set[int]) -> Iterator[object]:
    if isinstance(value, partial):
        yield _plain([value.args, value.keywords])
        yield from _describe(value.func, home, seen)
    elif isinstance(value, MethodType | staticmethod | classmethod):
        yield from _describe(value.__func__, home, seen)
    elif isinstance(value, property):
        yield from _describe(value.fget, home, seen)
    elif isinstance(value, type | FunctionType):
        yield value.__name__
        if id(value) not in seen and (_package(value) == home or not is_installed(_package(value))):
            seen.add(id(value))
            for part in _class_parts(value) if isinstance(value, type) else _function_parts(value):
                yield from _describe(part, home, seen)
    elif isinstance(value, int | float | str | tuple | np.generic | np.ndarray):
        # Lists, tables and other objects are left out: code fills those as it runs.
        yield _plain(value)
    elif callable(value):
        yield from _describe(type(value), home, seen)


def _package(code: object) -> str:
    return str(getattr(code, "__module__", None)).partition(".")[0]


def _class_parts(kind: type) -> Iterator[object]:
    yield from kind.__bases__
    for name, member in sorted(vars(kind).items()):
        if not name.startswith("__") or callable(member):
            yield member


def _function_parts(function: FunctionType) -> Iterator[object]:
    blocks = list(_blocks(function.__code__))
    try:
        yield inspect.getsource(function.__code__).strip()
    except (OSError, SyntaxError):
        # What was typed at a prompt has no source, and lives in this version of Python alone.
        yield tuple((each.co_code.hex(), each.co_consts, each.co_names) for each in blocks)
    yield from function.__defaults__ or ()
    for name in sorted({name for block in blocks for name in block.co_names}):
        yield function.__globals__.get(name)
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue


def _blocks(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _blocks(constant)
