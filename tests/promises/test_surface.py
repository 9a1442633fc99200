"""A program or script written against a release finds all that it used."""

import inspect

import pytest

from promises import surface
from promises.release import FIRST, RELEASES


@pytest.fixture(scope="module")
def names():
    return surface.names()


@pytest.fixture(scope="module")
def flags():
    return surface.flags()


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_every_released_name_keeps_its_arguments_members_and_bases(release, names):
    assert list(surface.broken_names(release.stored("names"), names)) == []


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_every_released_command_keeps_its_flags(release, flags):
    assert list(surface.broken_flags(release.stored("flags"), flags)) == []


def run_with(signature):
    def run():
        pass

    run.__signature__ = inspect.signature(eval(f"lambda {signature}: None"))
    return run


@pytest.mark.parametrize(
    ("signature", "fault"),
    [
        ("scenario, more=1, *, broker=None, processes=None, out=None, force=False, new=2", None),
        ("scenario, *, broker=None, processes=None, out=None", "force is gone"),
        ("scenario, *, broker=None, processes=1, out=None, force=False", "no longer defaults"),
        ("scenario, *, broker=None, processes=None, out=None, force=False, new", "has no default"),
        ("*, scenario, broker=None, processes=None, out=None, force=False", "keyword-only"),
        ("broker=None, scenario=None, *, processes=None, out=None, force=False", "has moved"),
    ],
)
def test_an_added_argument_passes_and_any_other_change_is_named(monkeypatch, signature, fault):
    monkeypatch.setattr("h2sync.api.run", run_with(signature))
    monkeypatch.setattr(surface, "_members", lambda kind: [])
    released = {"api.run": FIRST.stored("names")["api.run"]}
    faults = list(surface.broken_names(released, surface.names()))
    assert [fault in each for each in faults] == [True] * bool(fault)
