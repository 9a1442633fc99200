"""What a run comes to, in figures and in words. `simulate` uses the same."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from h2sync.agents.course import Course, reference_segments
from h2sync.common.arrays import Array, nearest_turn
from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Checkpoint


def spread(rows: ArrayLike) -> float:
    """The largest distance of any entry from the mean of the rows, which are the agents."""
    return float(_from_mean(np.asarray(rows, dtype=float)[None])[0][0])


def spread_by_step(values: Array) -> Array:
    """`spread` at each step, for values by step, agent and entry.

    Agents that are NaN are left out, and a step with fewer than two others gives NaN.
    """
    largest, count = _from_mean(values)
    return np.where(count > 1, largest, np.nan)


def _from_mean(values: Array) -> tuple[Array, Array]:
    count = (~np.isnan(values[:, :, 0])).sum(axis=1)
    with np.errstate(all="ignore"):
        mean = np.nansum(values, axis=1) / count[:, None]
        return np.fmax.reduce(np.abs(values - mean[:, None]), axis=(1, 2)), count


_NOMINAL_ONLY = "the certificate covers the nominal model only"


class DeadEndError(RunError):
    """The run has failed for good: going on from the disk would lead to the same end."""


def offsets(manifest: Manifest, checkpoints: Mapping[str, Checkpoint]) -> Array:
    """Each agent's place in the formation at its checkpoint, by row."""
    return np.array(
        [each.offset or manifest.members[name].offset for name, each in checkpoints.items()]
    )


def outputs(manifest: Manifest, checkpoints: Mapping[str, Checkpoint]) -> Array:
    """y − C1·offset by row, with angles in the same turn as the first agent's."""
    measured = np.array([each.y for each in checkpoints.values()])
    rows: Array = measured - offsets(manifest, checkpoints) @ np.array(manifest.run.C1).T
    return _near(rows, rows[0], checkpoints)


def by_outputs(checkpoints: Mapping[str, Checkpoint]) -> bool:
    """Whether agents compare only by y: some state is not visible, or some output is an angle."""
    return any(each.x is None or each.turns is not None for each in checkpoints.values())


def _near(rows: Array, to: Array, checkpoints: Mapping[str, Checkpoint]) -> Array:
    turns = [each.turns for each in checkpoints.values() if each.turns is not None]
    return nearest_turn(rows, to, np.max(turns, axis=0)) if turns else rows


def positions(manifest: Manifest, checkpoints: Mapping[str, Checkpoint]) -> Array:
    """x − offset by row, or else y − C1·offset."""
    if by_outputs(checkpoints):
        return outputs(manifest, checkpoints)
    states = np.array([each.x for each in checkpoints.values()])
    found: Array = states - offsets(manifest, checkpoints)
    return found


def disagreement(manifest: Manifest, checkpoints: Mapping[str, Checkpoint]) -> float:
    """The largest distance of any entry of the agents' `positions` from their mean."""
    return spread(positions(manifest, checkpoints))


def tracking_error(rows: ArrayLike, followed: ArrayLike) -> float:
    """The largest distance of any entry of y − C1·offset from the leader's or the reference's."""
    return float(np.abs(np.subtract(rows, followed)).max())


def following(
    manifest: Manifest, finals: Mapping[str, Checkpoint], steps: int
) -> tuple[Array | None, float | None]:
    """The reference's final state, and the tracking error. Each is None where there is none."""
    run, rows, reference = manifest.run, outputs(manifest, finals), None
    changes = [each for each in manifest.changes if each.revision.step <= steps]
    last = (changes or manifest.changes[:1])[-1]
    if run.course:
        reference = Course(run, reference_segments(run, last.revision)).at(steps)[0]
        followed = np.array(run.C1) @ reference
    elif last.leader is not None and last.leader in finals:
        followed = rows[list(finals).index(last.leader)]
    else:
        return None, None
    return reference, tracking_error(_near(rows, followed, finals), followed)


def describe_departures(
    own_plants: Sequence[str], limited: Sequence[str], own_controllers: Sequence[str] = ()
) -> list[str]:
    """Sentences on the agents that have another plant or controller, or have reached a limit."""
    departures = [
        ("another plant runs", own_plants, _NOMINAL_ONLY),
        ("an input limit was reached", limited, _NOMINAL_ONLY),
        ("another controller runs", own_controllers, "the certificate does not cover it"),
    ]
    return [
        f"{what} at {listing(list(names), 'agent')}: {meaning}"
        for what, names, meaning in departures
        if names
    ]


def describe_shut(links: Iterable[str]) -> list[str]:
    """A sentence on the links, each as "1 → 2", that `max_difference` has shut, if any."""
    names = sorted(links)
    text = (
        f"links.max_difference has kept out every sample on {listing(names, 'link')} for longer "
        "than run.link_timeout: raise it, unless the sender is at fault"
    )
    return [text] if names else []


def describe_growth(began: ArrayLike, ended: ArrayLike) -> list[str]:
    """A sentence on an undisturbed run that ends further apart than it began, if it does.

    Each has a row of x − offset or y − C1·offset per agent, and one for a reference.
    """
    first, last = spread(began), spread(ended)
    # Agents that begin together give no scale, yet offsets and moves leave rounding behind.
    rounding = 1e-9 * float(max(np.abs(began).max(), np.abs(ended).max(), first < 1e-12))
    text = (
        f"nothing disturbed the agents, yet they end further apart ({last:.3g}) than they began "
        f"({first:.3g}): they may not synchronise, or may need a longer run.duration"
    )
    return [text] if last > first + rounding else []


def diverged(agent: str, reason: str, growth: float, departed: bool) -> RunError:
    """The error for a run whose signals have passed the limit, with the likely cause."""
    if departed:
        cause = f"It departed from its model, and {_NOMINAL_ONLY}"
    elif growth > 0:
        cause = (
            "A is unstable, so the agents grow together until rounding would swamp their "
            "differences: use a shorter duration, or stabilise each agent with a local feedback "
            "K and give A − B·K as A"
        )
    else:
        cause = "Check the size of the disturbances and of the steering"
    return RunError(f"the run diverged: at agent {agent}, {reason}. {cause}")
