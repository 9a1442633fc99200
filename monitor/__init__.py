"""Seeing and checking a run: status, recording, replay, plots and the dashboard.

Nothing here takes part in a run. It all works from manifests, which hold the plans, and from the
agents' signals. `timeline` says what the plans ask at each step, `trace` joins that to the signals
in one record, and `views` works out errors and gaps from it, for figures and dashboard alike.
`status` needs only the heartbeats.
"""

from h2sync.common.errors import RecordingError
from h2sync.common.trace import Trace

from .dashboard.dashboard import Dashboard
from .figures.plot import plot
from .recording.export import export
from .recording.loader import load_recording
from .recording.recording import Recording
from .recording.replay import Replay, replay

__all__ = [
    "Dashboard",
    "Recording",
    "RecordingError",
    "Replay",
    "Trace",
    "export",
    "load_recording",
    "plot",
    "replay",
]
