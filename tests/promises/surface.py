"""Describes the names and flags of whichever h2sync is loaded, and compares two descriptions."""

import ast
import dataclasses
import importlib
import inspect
import json
import subprocess
import sys
import textwrap
from unittest import mock

import click

from .release import HERE, PACKAGES

# `drawn` keeps the place among the arguments that it had in ee91d97, where its name was private.
_INTERNAL = ("self", "drawn")
_PROTOCOLS = {
    *("__aenter__", "__aexit__", "__enter__", "__exit__"),
    *("__call__", "__contains__", "__getitem__", "__iter__", "__len__"),
    "_repr_html_",
}
_PLAIN = (type(None), bool, int, float, str, bytes, tuple)
_BY_POSITION = ("positional-only", "positional or keyword")


def names():
    """From each public name, and each member of a public class, to what a caller relies on."""
    public = {}
    for package in PACKAGES:
        module = importlib.import_module(f"h2sync.{package}")
        public |= {f"{package}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for path, thing in public.items():
        if not inspect.isclass(thing):
            found[path] = _callable(thing)
            continue
        bases = [name for name, other in public.items() if any(other is b for b in thing.__mro__)]
        bases += [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]
        found[path] = {"is": sorted(bases)}
        if _made_by_users(thing):
            found[path] |= _callable(thing)
        for name in sorted(_members(thing)):
            member = getattr(thing, name, None)
            method = inspect.isroutine(member) and callable(member)
            found[f"{path}.{name}"] = _callable(member) if method else {}
    return found | _top_level(public)


def _top_level(public):
    """Each name of `h2sync` itself, with the names in the packages that it stands for."""
    top, found = importlib.import_module("h2sync"), {}
    for name in [*getattr(top, "__all__", []), *PACKAGES, "__version__"]:
        if hasattr(top, name):
            thing = getattr(top, name)
            same = [path for path, other in public.items() if other is thing]
            found[f"h2sync.{name}"] = {"is": same + ["callable"] * callable(thing)}
    return found


def _made_by_users(kind):
    if issubclass(kind, BaseException) or getattr(kind, "_is_protocol", False):
        return False
    arguments = inspect.signature(kind).parameters.values()
    return not any(each.name[0] == "_" and each.default is each.empty for each in arguments)


def _callable(thing):
    arguments = []
    for each in inspect.signature(thing).parameters.values():
        default = [repr(each.default) if isinstance(each.default, _PLAIN) else "..."]
        optional = each.default is not each.empty
        if each.name not in _INTERNAL and each.name[0] != "_":
            arguments.append([each.name, each.kind.description, *default * optional])
    return {"async": inspect.iscoroutinefunction(thing), "arguments": arguments}


def _members(kind):
    found = set()
    if dataclasses.is_dataclass(kind):
        found |= {field.name for field in dataclasses.fields(kind)}
    for base in kind.__mro__:
        if base.__module__.startswith("h2sync."):
            found |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if stored and ast.unparse(node.value) == "self":
                    found.add(node.attr)
    return {name for name in found if not name.startswith("_") or name in _PROTOCOLS}


def broken_names(released, present):
    """Why a program for `released` may fail with `present`. Additions are no reason."""
    for path, old in released.items():
        if (new := present.get(path)) is None:
            yield f"{path} is gone"
            continue
        for base in set(old.get("is", [])) - set(new.get("is", [])):
            yield f"{path} is no longer a {base}"
        if old.get("async") != new.get("async") and "is" not in old:
            yield f"{path} has changed between attribute, function and coroutine"
        elif "arguments" in old:
            for fault in _broken_arguments(old["arguments"], new.get("arguments", [])):
                yield f"{path}: {fault}"


def _broken_arguments(old, new):
    now = {name: (place, kind, default) for place, (name, kind, *default) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if name not in now:
            yield f"argument {name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "positional or keyword"):
            yield f"argument {name} has become {new_kind}"
        elif kind in _BY_POSITION and new_place != place:
            yield f"argument {name} has moved"
        if default and default != new_default:
            yield f"argument {name} no longer defaults to {default[0]}"
    for name, (_, kind, default) in now.items():
        if not default and not kind.startswith("variadic"):
            yield f"the new argument {name} has no default"


def flags():
    """From each command, and each of its options and arguments, to what a script relies on."""
    # `main` is the only public way to the group, and it takes over signals and logging.
    command = [sys.executable, "-m", __spec__.name]
    return json.loads(subprocess.check_output(command, cwd=HERE.parent))


def _flags():
    from h2sync.cli import main

    with mock.patch.object(click.Command, "main", autospec=True) as run:
        main()
    group = run.call_args.args[0]
    context = click.Context(group)
    commands = {name: group.get_command(context, name) for name in group.list_commands(context)}
    found = {}
    for name, command in {"h2sync": group, **commands}.items():
        found[name] = {}
        arguments = [each for each in command.params if isinstance(each, click.Argument)]
        for each in command.params:
            spellings = [*each.opts, *each.secondary_opts]
            if each in arguments:
                spellings = [f"argument {arguments.index(each) + 1}"]
            found |= {f"{name} {spelling}": _parameter(each) for spelling in spellings}
    return found


def _parameter(parameter):
    facts = {
        "required": parameter.required,
        "values": 0 if getattr(parameter, "is_flag", False) else parameter.nargs,
        "repeats": parameter.multiple,
        "variable": parameter.envvar,
        "choices": list(getattr(parameter.type, "choices", [])),
        "default": parameter.default if isinstance(parameter.default, _PLAIN) else None,
    }
    return {key: value for key, value in facts.items() if value or key == "values"}


def broken_flags(released, present):
    """Why a script for `released` may fail with `present`. Additions are no reason."""
    for path, new in present.items():
        old = released.get(path, {})
        if new.get("required") and not old.get("required") and path.split()[0] in released:
            yield f"{path} has become required"
    for path, old in released.items():
        if (new := present.get(path)) is None:
            yield f"{path} is gone"
            continue
        for key in old.keys() - {"required", "choices"}:
            if old[key] != new.get(key):
                yield f"{path}: {key} was {old[key]!r}, and is {new.get(key)!r}"
        for choice in set(old.get("choices", [])) - set(new.get("choices", old.get("choices", []))):
            yield f"{path} no longer takes {choice}"


if __name__ == "__main__":
    print(json.dumps(_flags()))
