"""After the last step or a failure: telling every agent, and leaving the disk in order."""

from h2sync.common.errors import RunError
from h2sync.plan.figures import DeadEndError

from .roster import Roster
from .snapshot import DiskCopy


class Ending:
    """A run that failed stays on the disk, unless going on from there would fail again."""

    def __init__(
        self, cause: RunError | None, roster: Roster, disk: DiskCopy | None, now: float
    ) -> None:
        self.staying: list[str] = []
        """The agents that were still in a run at the latest look."""
        self._roster = roster
        self._disk = disk
        self._began = now
        self._keep = cause is not None and not isinstance(cause, DeadEndError)
        self.error = None if cause is None else self._explained(str(cause))

    def is_over(self, announced_at: float, now: float) -> bool:
        """Whether a beacon has announced the end, and every agent has heard it or had its time."""
        closed = self._disk is None or self._disk.close(clear=not self._keep)
        self.staying = [name for name, each in self._roster.online(now).items() if each.run]
        overdue = now > self._began + self._roster.silence
        return announced_at >= self._began and ((closed and not self.staying) or overdue)

    def _explained(self, text: str) -> RunError:
        kept = self._disk.latest if self._disk and self._keep else None
        if kept is not None and not kept.is_blank:
            text += ". Its state is kept: start again to go on, or empty the folder to begin anew"
        return RunError(text if text.startswith("the run ") else f"the run failed: {text}")
