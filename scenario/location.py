"""The one error of this package, and the way it learns where it happened."""

from collections.abc import Iterator
from contextlib import contextmanager

from h2sync.design import DesignError
from h2sync.wire import MessageError


class ScenarioError(ValueError):
    """A scenario, or a file that it names, cannot be used. The message says where and why."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Turn any complaint about the input into a `ScenarioError` that begins with `place`."""
    try:
        yield
    except (ScenarioError, DesignError, MessageError) as error:
        message = str(error)
        if not isinstance(place, str) or not message.startswith(
            (f"{place}.", f"{place}:", f"{place} ")
        ):
            message = f"{place}: {message}"
        raise ScenarioError(message) from None
