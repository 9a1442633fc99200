"""A recording as CSV, .npz or .mat."""

import csv
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from h2sync.common.errors import RecordingError
from h2sync.common.trace import SIGNALS, Integers

from ..files import PathLike, check_target, replacing
from .loader import blocks, open_recording, whole
from .reader import RecordingFile
from .recording import Block, Recording

FORMATS = ".csv", ".npz", ".mat"


def export(
    recording: PathLike | Recording | RecordingFile,
    out: PathLike,
    *,
    force: bool = False,
    progress: Callable[[float], None] | None = None,
) -> None:
    """Write a recording's signals for a spreadsheet, numpy or MATLAB.

    Parameters
    ----------
    recording : path or Recording
        The run.
    out : path
        It ends in .csv, .npz or .mat. CSV is written part by part, so its length takes no memory.
    force : bool
        Overwrite `out` if it exists.
    progress : callable, optional
        Is called with the fraction of a CSV file that is written.

    Raises
    ------
    RecordingError
        If the recording cannot be read, or `out` cannot be written.

    Examples
    --------
    >>> import h2sync, pathlib
    >>> result = h2sync.simulate(h2sync.demo().with_run(duration=1), out="run.mcap")
    >>> h2sync.export("run.mcap", "run.csv")
    >>> pathlib.Path("run.csv").read_text().splitlines()[0]
    'step,time,agent,x1,x2,w1,w2,u1,y1,d1,d2,missed'
    """
    path = check_target(out, force, FORMATS)
    source = recording if isinstance(recording, Recording) else open_recording(recording)
    with replacing(path) as draft:
        if draft.suffix == ".csv":
            _write_csv(source, draft, progress or (lambda fraction: None))
        else:
            write = _write_npz if draft.suffix == ".npz" else _write_mat
            write(whole(source), draft)


def _missed(recording: Block) -> Integers:
    counts = np.zeros(recording.recorded.shape, dtype=np.int64)
    for step, agent, _ in recording.missed:
        counts[step - recording.step[0], recording.file.timeline.places[agent]] += 1
    return counts


def _arrays(recording: Block, text: Any) -> dict[str, Any]:
    """`text` is the type in which arrays of names are stored."""
    keys, trace = ("step", "time", *SIGNALS, "disagreement", "recorded"), recording.trace
    names = {"agents": recording.agents} | vars(trace.names)
    return {
        **{key: np.array(each, dtype=text) for key, each in names.items()},
        **{key: getattr(recording, key) for key in keys},
        **({} if trace.reference is None else {"reference": trace.reference}),
        **({"error": trace.errors} if trace.timeline.latest.goals else {}),
        "offset": trace.offset,
        "sending": trace.sending,
        "links": np.array([*trace.links], dtype=text).reshape(-1, 2),
        "linked": np.array([*trace.links.values()], dtype=bool)
        .reshape(len(trace.links), len(trace.step))
        .T,
        "missed": _missed(recording),
        "scenario": json.dumps(recording.scenario),
    }


def _write_npz(recording: Block, path: Path) -> None:
    np.savez_compressed(path, **_arrays(recording, str))


def _write_mat(recording: Block, path: Path) -> None:
    from scipy.io import savemat

    if any(getattr(recording, name).nbytes >= 2**31 for name in SIGNALS):
        raise RecordingError("a .mat file holds no array of 2 GB or more: export to .npz")
    # Objects become a cell array, in which names are not padded to one length.
    savemat(path, _arrays(recording, object), do_compression=True, oned_as="column")


def _write_csv(
    source: Recording | RecordingFile, path: Path, progress: Callable[[float], None]
) -> None:
    opened = open_recording(source)
    # A spreadsheet would run a name that begins like a formula.
    agents = ["'" * (name[0] in "=+-@'") + name for name in opened.timeline.places]
    words = [*agents, *(name for names in vars(opened.timeline.names).values() for name in names)]
    # Without a byte order mark, Excel reads names in a legacy code page.
    encoding = "utf-8" if "".join(words).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        for index, block in enumerate(blocks(source)):
            trace, missed = block.trace, _missed(block)
            signals, planned = trace.columns(), trace.planned_columns()
            before, after = ([h for each, _ in side for h in each] for side in (signals, planned))
            if index == 0:
                writer.writerow(["step", "time", "agent", *before, "missed", *after])
            listed = block.recorded | trace.member
            for row, step in enumerate(block.step.tolist()):
                values = np.hstack([each[row] for _, each in signals + planned])
                cells = np.where(np.isnan(values), np.array(None), values).tolist()
                time = f"{block.time[row]:.15g}"
                for place in np.flatnonzero(listed[row]).tolist():
                    count = missed[row, place] if block.recorded[row, place] else None
                    cells[place].insert(len(before), count)
                    writer.writerow([step, time, agents[place], *cells[place]])
            progress((trace.steps.stop - opened.first) / max(1, opened.end - opened.first))
