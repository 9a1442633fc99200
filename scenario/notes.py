"""Warnings about input that was read, but perhaps not as it was meant."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from h2sync.common.errors import InputError

_found: ContextVar[list[str] | None] = ContextVar("found", default=None)


def warn(text: str) -> None:
    """Give a warning to the innermost `collecting` block, once, or to the logger outside any."""
    found = _found.get()
    if found is None:
        logging.getLogger("h2sync").warning("%s", text)
    elif text not in found:
        found.append(text)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The list of this block's warnings. They go nowhere else: showing them is the caller's job."""
    found: list[str] = []
    token = _found.set(found)
    try:
        yield found
    finally:
        _found.reset(token)


@contextmanager
def about(place: object) -> Iterator[None]:
    """Begin this block's warnings with `place`, such as a file.

    If the block fails, the first warning joins the error, because it may be the cause.
    """
    with collecting() as found:
        try:
            yield
        except InputError as error:
            if not found:
                raise
            raise type(error)(f"{error}. Besides, {found[0]}") from None
    for text in found:
        warn(f"{place}: {text}")
