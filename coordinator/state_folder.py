"""The folder of `--state`: two copies of a snapshot, each replaced atomically in its turn."""

import contextlib
import hashlib
import itertools
import os
import sys
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Self

import filelock

from h2sync.common.errors import MessageError, SettingsError
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.transport.runner import in_thread

from .adoption import is_scenario
from .snapshot import Snapshot

# A file is the line "h2sync state <version> <sequence number>", a snapshot, and their SHA-256.
_MAGIC = b"h2sync state"
_VERSION = 1
_DIGEST = 32
_COPIES = ("run-a.state", "run-b.state")
_LAST_WRITE = 5.0


def holds_run(path: str | os.PathLike[str] | None) -> bool:
    """Whether a state folder, if there is one, may have a run to go on with."""
    return path is not None and any(os.path.lexists(Path(path, name)) for name in _COPIES)


class StateFolder:
    """A `Disk` for the run that `own` describes. It is locked inside `with`.

    Entering raises `SettingsError`, and changes no file, if the folder is in use, belongs to
    another scenario, or holds no whole copy beside a damaged one.
    """

    def __init__(self, path: str | os.PathLike[str], own: Manifest) -> None:
        self.warnings: list[str] = []
        self._path = Path(path).absolute()
        self._own = own
        self._lock = filelock.FileLock(self._path / "run.lock", thread_local=False)
        self._snapshot: Snapshot | None = None
        self._sequence = 0
        self._writes: list[Future[None]] = []
        # The older copy comes first, and is the next to be replaced.
        self._files = [self._path / name for name in _COPIES]

    def __enter__(self) -> Self:
        try:
            new = [each for each in (self._path, *self._path.parents) if not each.exists()]
            self._path.mkdir(parents=True, exist_ok=True)
            for folder in new:
                _sync_folder(folder.parent)
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise SettingsError(
                f"the state folder {self._path} is in use by another coordinator: stop that one, "
                "or give --state another folder. On a file system without flock, a dead one may "
                f"have left its lock: then remove {self._lock.lock_file}"
            ) from None
        except OSError as error:
            cause = "it is a file" if self._path.is_file() else error.strerror
            raise SettingsError(f"cannot keep the state in {self._path}: {cause}") from None
        try:
            self._load()
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        # The next holder must not meet a write of ours, but a disk that hangs must not keep us.
        wait(self._writes, _LAST_WRITE)
        self._lock.release()

    def read(self) -> Snapshot | None:
        """The newest whole snapshot, as it was on entering."""
        return self._snapshot

    def write(self, snapshot: Snapshot | None) -> Future[None]:
        """Replace the older copy in a thread, or with None remove both."""
        job = in_thread(self._clear if snapshot is None else lambda: self._store(snapshot))
        self._writes = [job]
        return job

    def _load(self) -> None:
        found = {file: self._parse(file) for file in self._files if file.exists()}
        whole = {file: each for file, each in found.items() if each is not None}
        damaged = [file for file in found if file not in whole]
        if not whole:
            if damaged:
                raise SettingsError(
                    f"the state in {self._path} is damaged, and no older copy is whole: restore "
                    "the folder from a backup, or give --state an empty one to begin anew"
                )
            return
        newest = max(whole, key=lambda file: whole[file][0])
        self._sequence, snapshot = whole[newest]
        self._files.sort(key=lambda file: file == newest)
        # A start that failed must not stand in the way of the mended scenario.
        if damaged or not snapshot.is_blank:
            self._check_scenario(snapshot.manifest)
            self._snapshot = snapshot
        for file in damaged:
            self._set_aside(file, snapshot.step)

    def _parse(self, file: Path) -> tuple[int, Snapshot] | None:
        try:
            data = file.read_bytes()
        except OSError as error:
            raise SettingsError(f"cannot read the state in {file}: {error.strerror}") from None
        content, digest = data[:-_DIGEST], data[-_DIGEST:]
        if not content.startswith(_MAGIC) or hashlib.sha256(content).digest() != digest:
            return None
        head, _, body = content.partition(b"\n")
        version, _, sequence = head.removeprefix(_MAGIC).strip().partition(b" ")
        if version != b"%d" % _VERSION:
            raise SettingsError(
                f"{file} has format version {version[:20].decode(errors='replace')}, and this "
                f"h2sync reads {_VERSION}: upgrade it, or give --state another folder"
            )
        try:
            return int(sequence), Snapshot.decode(body)
        except (ValueError, MessageError):
            return None

    def _check_scenario(self, kept: Manifest) -> None:
        name, ours = kept.scenario.get("name"), self._own.scenario.get("name")
        if name != ours:
            other = f"the network {name!r}, not {ours!r}: give that name with --network"
        elif not is_scenario(self._own, kept.run.fingerprint, kept.latest.revision.fingerprint):
            run = kept.run
            length = "no end" if run.steps is None else f"{run.steps:,} steps"
            other = (
                f"another scenario ({len(kept.latest.agents):,} agents, {run.clock}, step "
                f"{run.step:g} s, {length}): start with that scenario and its options"
            )
        else:
            return
        raise SettingsError(
            f"the state folder {self._path} holds a run of {other}, or give --state another folder"
        )

    def _set_aside(self, file: Path, step: int) -> None:
        names = (file.with_suffix(f".damaged-{number}") for number in itertools.count(1))
        aside = next(name for name in names if not name.exists())
        try:
            file.rename(aside)
        except OSError as error:
            raise SettingsError(f"cannot set the damaged {file} aside: {error.strerror}") from None
        self.warnings.append(
            f"{file} is damaged, and is kept as {aside.name}. The other copy is whole, at step "
            f"{step:,}: a disturbance or a change that was accepted after that is lost"
        )

    def _store(self, snapshot: Snapshot) -> None:
        content = b"%s %d %d\n%s" % (_MAGIC, _VERSION, self._sequence + 1, snapshot.encode())
        partial = self._path / "run.partial"
        try:
            with partial.open("wb") as file:
                file.write(content + hashlib.sha256(content).digest())
                file.flush()
                _sync(file.fileno())
            partial.replace(self._files[0])
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise
        self._sequence += 1
        self._files.reverse()
        _sync_folder(self._path)

    def _clear(self) -> None:
        for file in (self._path / "run.partial", *self._files):
            file.unlink(missing_ok=True)
        _sync_folder(self._path)


def _sync(descriptor: int) -> None:
    """Return once the drive has the file. On macOS, fsync leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        # Network file systems refuse it.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(path: Path) -> None:
    """Make a new name in it last. Windows cannot open a folder, and some file systems refuse."""
    with contextlib.suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)
