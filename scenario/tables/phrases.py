"""Phrases from which the tables make their lines of a scenario's summary."""

from collections.abc import Iterable, Sequence

from h2sync.common.wording import listing


def first_few(phrases: Iterable[str]) -> str:
    """The phrases in one line. Of more than four, three are shown and the rest are counted."""
    found = list(phrases)
    return "; ".join(found if len(found) <= 4 else [*found[:3], f"and {len(found) - 3:,} more"])


def named_values(values: Sequence[float | None], names: Sequence[str]) -> str:
    """Such as "position = 1 and speed = 0". Entries of None are left out."""
    given = zip(names, values, strict=True)
    return listing([f"{name} = {value:g}" for name, value in given if value is not None])
