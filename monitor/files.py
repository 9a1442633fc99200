"""Writing users' files without losing any."""

import contextlib
import itertools
import os
import secrets
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from h2sync.common.errors import RecordingError
from h2sync.common.wording import brief

PathLike = str | os.PathLike[str]
FIGURES = ".png", ".svg", ".pdf", ".gif"
_MADE_BY = dict.fromkeys(FIGURES, "plot")
_MADE_BY |= dict.fromkeys((".csv", ".npz", ".mat"), "export")


def check_target(out: PathLike, force: bool, suffixes: Collection[str] = ()) -> Path:
    """Refuse a file that exists or cannot be made, before any work is spent on it.

    The path comes back absolute, since a user's plant may change the working folder.
    """
    path = _as_path(out)
    if suffixes and path.suffix.lower() not in suffixes:
        raise RecordingError(f"{path} must end in one of {', '.join(suffixes)}")
    try:
        if path.is_dir():
            raise RecordingError(f"{path} is a folder: give a file's name")
        if not os.path.lexists(path):
            tempfile.TemporaryFile(dir=path.parent).close()
        elif not force:
            raise RecordingError(
                f"{path} exists already: choose another name, or overwrite it with --force "
                "(force=True in Python)"
            )
    except OSError as error:
        raise RecordingError(f"cannot write {path}: {error.strerror}") from None
    return path.absolute()


def check_recording(out: PathLike, force: bool) -> Path:
    """`check_target` for a recording, which must not pass for a figure or a table."""
    if command := _MADE_BY.get(_as_path(out).suffix.lower()):
        raise RecordingError(
            f"{out} would be an MCAP recording: name it .mcap, and then make this file with "
            f"`h2sync {command}`"
        )
    return check_target(out, force)


def next_part(path: Path) -> Path:
    """`path` if it is free, and else the first free one of NAME.2.mcap, NAME.3.mcap and so on."""
    later = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], later) if not os.path.lexists(each))


def _as_path(out: PathLike) -> Path:
    try:
        return Path(out)
    except TypeError:
        raise RecordingError(f"out is {brief(out)}, but must be a file's path") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to. It becomes `path` once it is whole."""
    draft = path.with_name(f".{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise RecordingError(f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)
