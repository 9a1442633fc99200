"""Computing a recorded run again, and comparing."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from h2sync.common import html
from h2sync.common.errors import RecordingError
from h2sync.plan.figures import spread_by_step

from ..files import PathLike
from ..motion import Motion
from .comparison import Comparison, Finals
from .evidence import Difference
from .loader import parts, survey_of
from .recording import Recording
from .survey import Survey

_LONGEST_LOOK_BACK = 10**7


@dataclass(frozen=True)
class Replay:
    """What `replay` found.

    Attributes
    ----------
    difference : Difference or None
        The first, with `step`, `agent` and `text`. None if all that could be checked agrees.
    checked, recorded : int
        Of the `recorded` steps of single agents, `checked` were checked in every signal that does
        not come from a user's own code.
    deviation : float
        The largest of any number, relative to the largest entry so far. 0 is bit for bit.
    unchecked : tuple of str
        A phrase on each thing that could not be checked.
    steps : int
        The step after the recording's last.
    x, w : dict of str to list of float
        What the last step leads to, for each agent that has it. None is not known.
    disagreement, tracking_error : float or None
        As in a `Result`, where they are known.
    reference : list of float or None
        The reference's final state, if there is one.
    run_cost : float or None
        As in a `Result`. It is None unless every state is on record from the first step on.
    missed : int
        The missed samples on record.
    rounds_per_second : float
        The speed of the replay.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> found = h2sync.replay("run.mcap")
    >>> found.confirmed, found.checked, found.unchecked
    (True, 600, ())
    """

    difference: Difference | None
    checked: int
    recorded: int
    deviation: float
    unchecked: tuple[str, ...]
    steps: int
    x: Finals
    w: Finals
    disagreement: float | None
    missed: int
    rounds_per_second: float
    run_cost: float | None = None
    reference: list[float] | None = None
    tracking_error: float | None = None

    @property
    def confirmed(self) -> bool:
        """Whether something could be checked, and all of it agrees."""
        return self.difference is None and self.checked > 0

    @property
    def verdict(self) -> str:
        """The finding in a sentence."""
        if self.difference is not None:
            return f"The recording differs from its replay, first {self.difference}."
        if not self.checked:
            return "Nothing is confirmed: no step has all that it follows from in the recording."
        share = "all" if self.checked == self.recorded else f"{self.checked:,} of"
        how = f"to {self.deviation:.1e} relative" if self.deviation else "bit for bit"
        return (
            f"Confirmed {how}: {share} {self.recorded:,} recorded agent steps up to step "
            f"{self.steps:,}, with {self.missed:,} missed samples."
        )

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {"confirmed": self.confirmed, **asdict(self)}

    def _repr_html_(self) -> str:
        keys = "disagreement", "tracking_error", "run_cost"
        rows = [(key, getattr(self, key)) for key in keys if getattr(self, key) is not None]
        notes = [f"Not checked: {phrase}." for phrase in self.unchecked]
        return html.table(rows, title=self.verdict, notes=notes)


def replay(
    recording: PathLike | Recording | Survey, *, progress: Callable[[float], None] | None = None
) -> Replay:
    """Compute a run again from its plans, disturbances and misses, and compare with the record.

    Numbers agree if they are within 1e-9, relative to the largest entry up to that step. A file is
    read part by part, so its length takes no memory. No code that it names is loaded.

    Parameters
    ----------
    recording : path or Recording
        The run.
    progress : callable, optional
        Is called with the fraction that is done.

    Returns
    -------
    Replay
        The verdict, what could not be checked, and the figures of the run.

    Raises
    ------
    RecordingError
        If the file cannot be read, or holds no step.

    Examples
    --------
    >>> import h2sync
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> h2sync.replay("run.mcap").confirmed
    True
    """
    began, survey = time.perf_counter(), survey_of(recording)
    if survey.end == survey.first:
        raise RecordingError("the recording holds no step, so there is nothing to replay")
    _check_bursts(survey)
    comparison = Comparison(survey)
    with np.errstate(all="ignore"):
        for part in parts(recording if isinstance(recording, Recording) else survey):
            comparison.take(part)
            if progress is not None:
                progress((int(part.step[-1]) + 1 - survey.first) / (survey.end - survey.first))
        finals = comparison.conclude()
        figures = _final_figures(survey, finals["x"])
    return Replay(
        difference=comparison.difference,
        checked=comparison.checked,
        recorded=comparison.recorded,
        deviation=comparison.deviation,
        unchecked=tuple(comparison.unchecked()),
        steps=survey.end,
        x=finals["x"],
        w=finals["w"],
        missed=comparison.missed,
        rounds_per_second=(survey.end - survey.first) / (time.perf_counter() - began),
        run_cost=None if survey.first else _known(comparison.cost),
        **figures,
    )


def _check_bursts(survey: Survey) -> None:
    """A burst is traced back to a step that owes nothing to the one before. One must be near."""
    links = survey.plans.run.links
    if links is None or links.burst is None or survey.first < _LONGEST_LOOK_BACK:
        return
    kept_up = abs(1 - 1 / (links.burst * (1 - links.loss)))
    if (1 - kept_up) * _LONGEST_LOOK_BACK < 1:
        raise RecordingError(
            f"the recording begins at step {survey.first:,}, and its bursts of loss depend on all "
            "steps before that, which are too many to compute: record such a run from its start"
        )


def _final_figures(survey: Survey, x: Finals) -> dict[str, Any]:
    """The disagreement, the reference and the tracking error after the last step.

    What follows from a state that the replay lacks is the recorded result's.
    """
    plans, after = survey.plans, range(survey.end, survey.end + 1)
    number = plans.reigns(range(survey.end - 1, survey.end))[0][0]
    motion, leader = Motion(plans, number), plans.changes[number].leader
    course = motion.reference(after)
    origin = None if course is None else course[0][0]
    reference = origin.tolist() if origin is not None and np.isfinite(origin).all() else None
    if not x or None in x.values():
        keys = "disagreement", "tracking_error"
        return {"reference": reference} | {key: getattr(survey.result, key, None) for key in keys}
    aligned = np.array([*x.values()]) - motion.offsets(after)[0, [plans.places[a] for a in x]]
    if leader in x:
        origin = aligned[[*x].index(leader)]
    apart = math.nan if origin is None else np.abs((aligned - origin) @ np.array(plans.run.C1).T)
    return {
        "disagreement": _known(spread_by_step(aligned[None])[0]),
        "reference": reference,
        "tracking_error": _known(np.max(apart)),
    }


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
