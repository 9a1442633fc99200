"""Saying where in a scenario, or in which file, an error arose."""

from collections.abc import Iterator
from contextlib import contextmanager

from h2sync.common.errors import DesignError, MessageError, ScenarioError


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
