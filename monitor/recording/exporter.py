"""A recording as CSV, .npz or .mat."""

import csv
import json
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import RecordingError

from ..files import PathLike, check_target, replacing
from .format import SIGNALS
from .loader import load_recording
from .recording import Integers, Recording


def export(recording: PathLike | Recording, out: PathLike, *, force: bool = False) -> None:
    """Write a recording's signals to `out`, which ends in .csv, .npz or .mat."""
    writers = {".csv": _write_csv, ".npz": _write_npz, ".mat": _write_mat}
    path = check_target(out, force, writers)
    loaded = load_recording(recording)
    with replacing(path) as draft:
        writers[path.suffix.lower()](loaded, draft)


def _missed(recording: Recording) -> Integers:
    counts = np.zeros(recording.recorded.shape, dtype=np.int64)
    for step, agent, _ in recording.missed:
        counts[step - recording.step[0], recording._places[agent]] += 1
    return counts


def _arrays(recording: Recording) -> dict[str, Any]:
    names = ("step", "time", *SIGNALS, "disagreement", "recorded")
    return {name: getattr(recording, name) for name in names} | {
        "missed": _missed(recording),
        "scenario": json.dumps(recording.scenario),
    }


def _write_npz(recording: Recording, path: Path) -> None:
    np.savez_compressed(path, agents=np.array(recording.agents), **_arrays(recording))


def _write_mat(recording: Recording, path: Path) -> None:
    from scipy.io import savemat

    if recording.x.nbytes >= 2**31 or recording.d.nbytes >= 2**31:
        raise RecordingError("a .mat file holds no array of 2 GB or more: export to .npz")
    # Objects become a cell array, in which names are not padded to one length.
    arrays = {"agents": np.array(recording.agents, dtype=object), **_arrays(recording)}
    savemat(path, arrays, do_compression=True, oned_as="column")


def _write_csv(recording: Recording, path: Path) -> None:
    signals = [getattr(recording, name) for name in SIGNALS]
    columns = [
        f"{name}{entry + 1}"
        for name, values in zip(SIGNALS, signals, strict=True)
        for entry in range(values.shape[2])
    ]
    # A spreadsheet would run a name that begins like a formula.
    names = ["'" * (name[0] in "=+-@'") + name for name in recording.agents]
    missed, listed = _missed(recording), recording.recorded | recording._member
    # Without the mark, Excel reads names in a legacy code page.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        writer.writerow(["step", "time", "agent", *columns, "missed"])
        for row, step in enumerate(recording.step.tolist()):
            values = np.hstack([each[row] for each in signals])
            cells = np.where(np.isnan(values), np.array(None), values).tolist()
            time = f"{recording.time[row]:.15g}"
            for place in np.flatnonzero(listed[row]).tolist():
                count = missed[row, place] if recording.recorded[row, place] else None
                writer.writerow([step, time, names[place], *cells[place], count])
