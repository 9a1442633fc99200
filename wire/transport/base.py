"""What a driver needs of whatever carries its machine's messages."""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Protocol, Self, TypeVar

Outgoing = tuple[str, bytes, bool]
"""A topic, a payload, and whether the broker retains it."""
Will = tuple[str, bytes]
"""The topic and the payload that the broker publishes for a client that has died."""

_T = TypeVar("_T")


def nothing(*_: object) -> None:
    """The default for callbacks."""


@dataclass(frozen=True, slots=True)
class Handlers:
    """What a transport calls, always in the event loop.

    `on_message` gets the topic, the payload and whether it was retained. `on_drained` follows
    each burst of messages. `on_connect` comes once the subscriptions hold, which may be after
    their first messages.
    """

    on_message: Callable[[str, bytes, bool], None] = nothing
    on_drained: Callable[[], None] = nothing
    on_connect: Callable[[], None] = nothing
    on_disconnect: Callable[[], None] = nothing


class Transport(Protocol):
    """Carries messages inside `async with`. It may lose, double and reorder them."""

    @property
    def online(self) -> bool:
        """Whether messages can travel now."""

    def attach(self, handlers: Handlers, will: Will) -> None:
        """Name the member that is served. This comes before `async with`."""

    def subscribe(self, subscriptions: Iterable[str]) -> None:
        """Replace the set of topic filters."""

    def send(self, messages: list[Outgoing]) -> None:
        """Send these messages now, or drop them. The caller goes on to reuse the list."""

    def poll(self) -> None:
        """Hand over now the messages that have come, and that the event loop has yet to notice."""

    def fail(self, error: Exception) -> None:
        """Make `unless_failed` raise `error`."""

    async def unless_failed(self, work: Awaitable[_T]) -> _T:
        """Await `work`, but raise as soon as the transport fails for good."""

    async def __aenter__(self) -> Self: ...

    async def __aexit__(self, *exception: object) -> None: ...
