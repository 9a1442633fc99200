"""Each public name has a numpydoc docstring, whose examples run as a reader would paste them."""

import doctest
import inspect
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString

import h2sync
from promises.release import PACKAGES


def public_names():
    found = {}
    for package in PACKAGES:
        module = import_module(f"h2sync.{package}")
        for name in module.__all__:
            found.setdefault(getattr(module, name), f"{package}.{name}")
    return [pytest.param(thing, id=path) for thing, path in found.items()]


def methods(thing):
    """The public methods and properties of a class, wherever in h2sync it got them."""
    bases = [base for base in getattr(thing, "__mro__", []) if base.__module__.startswith("h2sync")]
    members = {
        name: getattr(thing, name) for base in bases for name in vars(base) if name[0] != "_"
    }
    return {
        name: member
        for name, member in members.items()
        if inspect.isroutine(member) or isinstance(member, property)
    }


def arguments(thing):
    return {name for name in inspect.signature(thing).parameters if name[0] != "_"} - {"self"}


def described(text, *sections):
    entries = [entry for section in sections for entry in text[section]]
    return {
        name.strip(" *\\") for entry in entries for name in (entry.name or entry.type).split(",")
    }


def faults(thing):
    if not thing.__doc__ or thing.__doc__.startswith(f"{thing.__name__}("):
        yield "it has no docstring"
        return
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return
    text = NumpyDocString(inspect.getdoc(thing))
    if ">>>" not in "".join(text["Examples"]):
        yield "it has no Examples"
    if lacking := arguments(thing) - described(text, "Parameters", "Attributes") - {"v"}:
        yield from (f"{name} is not described" for name in sorted(lacking - {"args", "kwargs"}))
    if stale := described(text, "Parameters") - arguments(thing):
        yield f"it takes no {', '.join(sorted(stale))}"
    if inspect.isfunction(thing) and thing.__annotations__["return"] and not text["Returns"]:
        yield "it has no Returns"
    for name, member in methods(thing).items():
        if not inspect.getdoc(member):
            yield f"{name} has no docstring"
        elif callable(member):
            named = described(NumpyDocString(inspect.getdoc(member)), "Parameters")
            if named and named != arguments(member):
                yield f"the Parameters of {name} differ in {sorted(named ^ arguments(member))}"


@pytest.mark.parametrize("thing", public_names())
def test_a_public_name_describes_its_arguments_and_result_and_has_an_example(thing):
    assert not (found := list(faults(thing))), "; ".join(found)


@pytest.mark.slow
@pytest.mark.parametrize("thing", [pytest.param(h2sync, id="h2sync"), *public_names()])
def test_the_examples_of_a_public_name_print_what_they_show(thing, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    for name, each in {"": thing, **methods(thing)}.items():
        (folder := tmp_path / (name or "itself")).mkdir()
        monkeypatch.chdir(folder)
        examples = doctest.DocTestParser().get_doctest(
            each.__doc__ or "", {"__name__": "__main__"}, f"{thing.__name__}.{name}", None, None
        )
        runner.run(examples, out=report.append)
    assert not runner.failures, "".join(report)
