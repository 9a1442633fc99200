"""What a run comes to: its disagreement, its result, and what the certificate does not cover."""

from collections.abc import Mapping

import numpy as np

from h2sync.common.disagreement import spread
from h2sync.common.errors import RunError
from h2sync.common.wording import listing
from h2sync.wire import Result
from h2sync.wire.messages.manifest import Manifest
from h2sync.wire.messages.plan import Checkpoint

from .run_state import RunState

_NOMINAL_ONLY = "the certificate covers the nominal model only"
_TOLERATED = 0.05


def disagreement(manifest: Manifest, checkpoints: Mapping[str, Checkpoint]) -> float:
    """The spread of x − offset or, where some state is not visible, of y − C1 · offset."""
    offsets = np.array([manifest.members[name].offset for name in checkpoints])
    if all(checkpoint.x is not None for checkpoint in checkpoints.values()):
        return spread(np.array([each.x for each in checkpoints.values()]) - offsets)
    outputs = np.array([each.y for each in checkpoints.values()])
    return spread(outputs - offsets @ np.array(manifest.run.C1).T)


def describe_departures(own_plants: list[str], limited: list[str]) -> list[str]:
    """Sentences on the agents that have another plant, or have reached an input limit."""
    found = []
    if own_plants:
        found.append(f"another plant runs at {listing(own_plants, 'agent')}: {_NOMINAL_ONLY}")
    if limited:
        found.append(f"an input limit was reached at {listing(limited, 'agent')}: {_NOMINAL_ONLY}")
    return found


def caveats(ledger: RunState) -> list[str]:
    """Where the run so far has departed from the certified model."""
    seats = [ledger.roster[name] for name in ledger.manifest.members]
    return describe_departures(
        [seat.name for seat in seats if seat.departed == ledger.run.id],
        [seat.name for seat in seats if (saved := seat.saved(ledger.run.id)) and saved.limited],
    )


def plants_left_out(ledger: RunState) -> list[str]:
    """A sentence on the agents that lack the plant that the scenario gives them, if any do."""
    names = [
        name
        for name, member in ledger.manifest.members.items()
        if member.own_plant and (status := ledger.roster[name].status) and not status.plant
    ]
    text = (
        f"the nominal model runs at {listing(names, 'agent')}, in place of the scenario's own "
        "plant: an agent takes that only with --plant"
    )
    return [text] if names else []


def _many_missed(ledger: RunState, steps: int) -> list[str]:
    share = ledger.missed() / max(1, 2 * len(ledger.manifest.latest.edges) * steps)
    text = (
        f"about {min(share, 1):.0%} of the samples were missed, and the certificate assumes that "
        "none is: if they came late, raise run.delay or run.step"
    )
    return [text] if share > _TOLERATED else []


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


def make_result(ledger: RunState, finals: Mapping[str, Checkpoint], now: float) -> Result:
    """The result of a run from its agents' last checkpoints."""
    steps = max(checkpoint.at for checkpoint in finals.values())
    elapsed = now + ledger.shift - (ledger.start or 0)
    return Result(
        run=ledger.run.id,
        steps=steps,
        x={name: checkpoint.x for name, checkpoint in finals.items()},
        w={name: checkpoint.w for name, checkpoint in finals.items()},
        y={name: checkpoint.y for name, checkpoint in finals.items()},
        disagreement=disagreement(ledger.manifest, finals),
        missed=ledger.missed(),
        rounds_per_second=steps / max(elapsed, 1e-9),
        absent=[name for name in ledger.manifest.latest.agents if name not in finals],
        caveats=[*caveats(ledger), *plants_left_out(ledger), *_many_missed(ledger, steps)],
    )
