"""The working folder, which belongs to the whole process although users' code may change it."""

import contextlib
import os


class WorkingFolder:
    """Gives some user's code a working folder of its own, for the length of each `with`.

    Code that changes folder finds itself there again at its next call, and we never do.
    """

    def __init__(self) -> None:
        self.theirs: str | None = None
        self._ours: str | None = None

    def __enter__(self) -> None:
        self._ours = _current()
        if self.theirs is not None:
            _change(self.theirs)

    def __exit__(self, *_: object) -> None:
        if (now := _current()) == self._ours:
            self.theirs = None
        elif self._ours is not None:
            self.theirs = now
            _change(self._ours)


def _current() -> str | None:
    try:
        return os.getcwd()  # noqa: PTH109
    except OSError:
        return None


def _change(folder: str) -> None:
    with contextlib.suppress(OSError):
        os.chdir(folder)
