"""Moves, as the few numbers that define them. docs/protocol.md has the formulas."""

from .codec import Count, Matrix, Number, Record, Vector


class Leg(Record, frozen=True, omit_defaults=True):
    """A stretch of the nominal model's motion, from step `first` until the next leg's.

    With Γ = S B, j steps after `first`, and K = `end` − `first`:

        u = input + Γᵀ (Φᵀ)^(K−j−1) costate
        x = x + Σ_{i<j} Mⁱ drift + Σ_{i<j} Φ^(j−1−i) Γ (u(i) − input)

    `drift` is (Φ − I) x + Γ input, and exactly zero at rest. M is Φ, unless `M` is given: that is
    Φ without its growing modes, which would otherwise feed on rounding. A leg with no `costate`
    has no `end`, and its u is constant.
    """

    first: Count
    x: Vector
    input: Vector
    drift: Vector
    end: Count | None = None
    costate: Vector | None = None
    M: Matrix | None = None

    def __post_init__(self) -> None:
        if (self.costate is None) != (self.end is None) or (self.end or 2**63) <= self.first:
            raise ValueError(
                "a leg has a costate exactly if it has an end, which follows its start"
            )


class Target(Record, frozen=True):
    """The reference is to have these states at step `end`. An entry of None is free."""

    first: Count
    end: Count
    value: list[Number | None]
