"""Where a run stands."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """Where a run stands, as `Network.progress` gives it.

    Attributes
    ----------
    phase : str
        "gathering", "adopting", "ready", "running", "done" or "failed".
    step : int
        The step that the slowest agent has reported or, in real time, that is due.
    steps : int or None
        The run's length, or None if it lasts until it is stopped.
    disagreement : float or None
        That at the agents' latest common checkpoint, or None before the first.
    missed : int
        The samples missed, up to the latest checkpoints.
    offline : tuple of str
        The agents that are not there.
    measured_at : int or None
        The step of `disagreement`.

    Examples
    --------
    >>> from h2sync import Progress
    >>> def settled(progress):  # A condition for Network.until
    ...     return progress.disagreement is not None and progress.disagreement < 1e-3
    >>> settled(Progress("running", 1500, 2000, 2e-4, 0, ()))
    True
    """

    phase: str
    step: int
    steps: int | None
    disagreement: float | None
    missed: int
    offline: tuple[str, ...]
    measured_at: int | None = None
