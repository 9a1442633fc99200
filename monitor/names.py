"""What a run calls the entries of its signals."""

from collections.abc import Sequence
from numbers import Integral
from typing import Self

from h2sync.common.errors import RecordingError
from h2sync.common.trace import EntryNames, numbered
from h2sync.common.wording import brief, suggest
from h2sync.wire.messages.manifest import Manifest


class Names(EntryNames):
    """The names in a manifest."""

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        """The names in a manifest. Nothing has checked its tables, so what is unfit is skipped."""
        plant, latest = manifest.scenario.get("plant"), manifest.latest
        table = plant if isinstance(plant, dict) else {}
        _, m, p = manifest.run.sizes
        channels = table.get("channels") or latest.certificate.get("channels")
        return cls(
            _usable(table.get("states"), "x", manifest.run.order),
            _usable(table.get("inputs"), "u", m),
            _usable(table.get("outputs"), "y", p),
            _usable(channels, "d", len(latest.revision.E[0])),
        )


def positions_of(manifest: Manifest) -> tuple[int, ...]:
    """The indices of the outputs that are a place, by `plant.positions`."""
    plant, outputs = manifest.scenario.get("plant"), Names.of(manifest).outputs
    named = plant.get("positions") if isinstance(plant, dict) else None
    if isinstance(named, list) and all(name in outputs for name in named):
        return tuple(map(outputs.index, named))
    return ()


def find_entries(chosen: Sequence[int | str], names: Sequence[str], noun: str) -> list[int]:
    """The indices of entries that are given by name, or by number from 1."""
    found = []
    for each in _words(chosen, names):
        if isinstance(each, str) and each in names:
            found.append(names.index(each))
            continue
        number = int(each) if isinstance(each, str) and each.isdecimal() and len(each) < 9 else each
        if isinstance(number, bool) or not isinstance(number, Integral):
            raise RecordingError(
                f"entries has {brief(each)}, which is no {noun} of this run: {suggest(each, names)}"
            )
        if not 1 <= int(number) <= len(names):
            raise RecordingError(
                f"entries has {brief(number)}, but the {noun}s count from 1 to {len(names)}"
            )
        found.append(int(number) - 1)
    if not found:
        raise RecordingError(f"entries is empty: give {noun}s by name, or from 1 to {len(names)}")
    return found


def _words(chosen: Sequence[int | str], names: Sequence[str]) -> list[int | str]:
    """Text may list entries with commas or spaces. A name that has those in it stays whole."""
    for separator in (",", None):
        chosen = [
            word
            for each in chosen
            for word in (
                [part.strip() for part in each.split(separator)]
                if isinstance(each, str) and each not in names
                else [each]
            )
        ]
    return list(chosen)


def _usable(names: object, signal: str, count: int) -> tuple[str, ...]:
    if (
        isinstance(names, list | tuple)
        and all(isinstance(name, str) and name and name.isprintable() for name in names)
        and len(set(names)) == len(names) == count
    ):
        return tuple(names)
    return numbered(signal, count)
