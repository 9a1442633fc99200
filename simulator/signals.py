"""What goes into a block of steps, and what comes out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2sync.common.arrays import Array

from .links import Fates

Signals = dict[str, NDArray[Any]]
"""x, w, u, y and d by step, agent and entry. Where a recording needs them, also "sent", the
samples; "missed" and "absent", by step and link; and "published", by step and agent.
"""


class Drive(NamedTuple):
    """All that enters the loop from outside, in one step or in a block. None stands for zero.

    `shared` is the steering of all, and `reference` the reference's y and u: they have a single
    column. `feedforward` moves an agent to its new place, and `shift` is C1 times that place.
    The `place` itself and the reference's x are there only if something is offered from them.
    """

    d: Array | None = None
    shared: Array | None = None
    own: Array | None = None
    feedforward: Array | None = None
    shift: Array | None = None
    reference: Array | None = None
    place: Array | None = None
    reference_x: Array | None = None


class Step(NamedTuple):
    """One step's signals. u is what the plants got, and w includes any integrators."""

    x: Array
    w: Array
    u: Array
    y: Array
    sample: Array


@dataclass
class Block:
    """Consecutive steps from `first`. `signals` has the fields of `Step` that are wanted, and d.

    An own controller's sample and state may have any size, so they are kept by step and column.
    Its state of a step is known only `delay` steps later, and `own_states` fills up then.
    """

    first: int
    count: int
    signals: dict[str, Array]
    fates: Fates | None = None
    own_samples: list[dict[int, Array]] = field(default_factory=list)
    own_states: list[dict[int, Array]] = field(default_factory=list)

    @property
    def whole(self) -> int:
        """The steps of which everything is known."""
        return len(self.own_states) if self.own_samples else self.count

    def by_agent(self) -> Signals:
        """The whole steps as monitors take them: by step, agent and entry, filled up with NaN."""
        count = self.whole
        found: Signals = {
            name: values[:count].transpose(0, 2, 1) for name, values in self.signals.items()
        }
        if "sample" in found:
            found["sent"] = found.pop("sample")
        if self.own_samples:
            found["w"] = _with_own(found["w"], self.own_states[:count])
            found["sent"] = _with_own(found["sent"], self.own_samples[:count])
        if (fates := self.fates) is not None:
            flags = {"missed": fates.missed, "absent": fates.absent, "published": fates.published}
            found |= {name: each[:count] for name, each in flags.items() if each is not None}
        return found


def _with_own(values: Array, own: list[dict[int, Array]]) -> Array:
    count, agents, size = values.shape
    size *= len(own[0]) < agents
    filled = np.full((count, agents, max(size, *map(len, own[0].values()))), np.nan)
    filled[:, :, :size] = values[:, :, :size]
    for column in own[0]:
        filled[:, column] = np.nan
        filled[:, column, : len(own[0][column])] = [step[column] for step in own]
    return filled
