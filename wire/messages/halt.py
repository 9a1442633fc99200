"""The emergency stop on the wire. Any payload on `halt` halts, and an empty one releases."""

from h2sync.common.errors import MessageError

from .codec import Message, Token

RELEASE = "release it with `h2sync halt --release`"


class HaltedRun(Message, frozen=True):
    """What a halted agent retains in place of its checkpoint.

    A coordinator that was away learns from it that the run is over, even after a release.
    """

    halted: Token

    @classmethod
    def read(cls, payload: bytes) -> "HaltedRun | None":
        """The message, or None for anything else on a checkpoint's topic."""
        try:
            return cls.decode(payload) if payload.startswith(b"{") else None
        except MessageError:
            return None

    def is_of(self, run: str) -> bool:
        """Whether that is the run, perhaps under the id that it got on going back to the disk."""
        return self.halted.partition("~")[0] == run.partition("~")[0]
