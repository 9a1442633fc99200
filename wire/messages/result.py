"""The result that ends a run."""

from typing import Any

import msgspec

from .codec import Count, Message, Number, Token, Vector


class Result(Message, frozen=True):
    """How a run ended. `x`, `w` and `y` go from agent id to final vector.

    x is None for a plant with no visible state. `disagreement` is the largest distance of any
    entry of x − offset from the agents' mean; where a state is not visible it is taken on y.
    `absent` names agents that a realtime run ended without, and `caveats` says where the run
    departed from the model that the certificate covers.
    """

    run: Token
    steps: Count
    x: dict[str, Vector | None]
    w: dict[str, Vector]
    y: dict[str, Vector]
    disagreement: Number
    missed: Count
    rounds_per_second: Number
    absent: list[str] = []
    caveats: list[str] = []
    warnings: list[str] = []
    reference: Vector | None = None
    tracking_error: Number | None = None
    run_cost: Number | None = None
    resumed_at: Count | None = None
    stopped: dict[str, str] = {}

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        table: dict[str, Any] = msgspec.to_builtins(self)
        return table
