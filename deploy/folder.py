"""A deployment's folder, in which every file is private to its owner and replaced in one step."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

from h2sync.common.errors import SettingsError

_MOUNTED = ("broker", "members")
_UNPRIVILEGED = 1883, 1883


class Folder:
    """Reads and writes files below `path`.

    Containers run as `owner`, so that they can read their secrets with no wider file mode. That
    is whoever deploys, unless it is root.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._root = sys.platform != "win32" and os.geteuid() == 0
        self.owner = _owner(path / "broker")

    def read(self, name: str) -> bytes:
        """A file's content, which is empty if there is no such file."""
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return b""

    def write(self, name: str, content: str | bytes) -> None:
        """Replace a file, so that a broker which reloads never sees half of it."""
        data = content.encode() if isinstance(content, str) else content
        parts = Path(name).parts
        hand_over = self._root and parts[0] in _MOUNTED
        for depth in range(len(parts)):
            folder = self.path.joinpath(*parts[:depth])
            if not folder.is_dir():
                folder.mkdir(0o700, parents=True)
                if hand_over and depth:
                    os.chown(folder, *self.owner)
        descriptor, draft = tempfile.mkstemp(dir=folder, prefix=".draft-")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(data)
                if hand_over:
                    os.fchown(descriptor, *self.owner)
            Path(draft).replace(self.path / name)
        finally:
            Path(draft).unlink(missing_ok=True)

    def remove(self, name: str) -> None:
        """Delete a file, and its folder if that leaves it empty."""
        (self.path / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (self.path / name).parent.rmdir()

    def damaged(self, name: str) -> SettingsError:
        """The error for a file that cannot be made again without locking members out."""
        return SettingsError(
            f"{self.path / name} is missing or damaged: restore it, or deploy to a new folder "
            "and hand out new credentials"
        )


def _owner(broker: Path) -> tuple[int, int]:
    if sys.platform == "win32":
        return _UNPRIVILEGED
    import pwd

    if os.geteuid():
        return os.geteuid(), os.getegid()
    if broker.is_dir() and (found := broker.stat()).st_uid:
        return found.st_uid, found.st_gid
    # Mosquitto, when root starts it outside a container, changes to the first of these.
    for name in ("mosquitto", "nobody"):
        with contextlib.suppress(KeyError):
            user = pwd.getpwnam(name)
            return user.pw_uid, user.pw_gid
    return _UNPRIVILEGED
