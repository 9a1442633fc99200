"""The vectors in an operator's requests, which may be given by name."""

from collections.abc import Mapping
from typing import Any

from h2sync.common.errors import MessageError
from h2sync.common.wording import brief, suggest
from h2sync.monitor.names import Names
from h2sync.wire.messages.disturbance import check_vector
from h2sync.wire.messages.manifest import Manifest


def plain_value(value: Any, per: str, *, free: bool = False) -> Any:
    """The value as JSON carries it. The coordinator knows the names. `free` allows None."""

    def entry(number: Any) -> float | None:
        return None if free and number is None else check_vector(number, 1, per)[0]

    if isinstance(value, Mapping):
        return {str(name): entry(number) for name, number in value.items()}
    if free and isinstance(value, list | tuple) and any(each is None for each in value):
        return [entry(number) for number in value]
    return check_vector(value, None, per)


def disturbance_value(value: Any, manifest: Manifest | None) -> Any:
    """The value as a list, since agents know no names. Errors name the entries, if we know them."""
    if manifest is None or value is None:
        if isinstance(value, Mapping):
            raise MessageError(
                "only a run's coordinator can tell the names of a disturbance's entries, and none "
                "has: give one number per column of E"
            )
        return value
    names = Names.of(manifest).channels
    if isinstance(value, Mapping):
        entries = {_channel(name, names): number for name, number in value.items()}
        if len(entries) < len(value):
            raise MessageError("value names one entry twice")
        return [entries.get(name, 0.0) for name in names]
    shown = ", ".join(map(repr, names[:12])) + ", …" * (len(names) > 12)
    return check_vector(value, len(names), f"column of E ({shown})")


def _channel(given: object, names: tuple[str, ...]) -> str:
    """The entry with this name. Spaces do not count, nor "process:" where that is unambiguous."""
    if given in names:
        return str(given)
    word = str(given).replace(" ", "")
    found = [
        n for n in names if word in (each.replace(" ", "") for each in (n, n.partition(":")[2]))
    ]
    if len(found) != 1 or not word:
        hint = f"write {' or '.join(map(repr, found))}" if found else suggest(given, names)
        raise MessageError(f"a disturbance has no entry {brief(given)}: {hint}")
    return found[0]
