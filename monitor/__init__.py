"""Seeing and checking a run: status, recording, replay, plots and the dashboard."""

from h2sync.common.errors import RecordingError

from .dashboard.dashboard import Dashboard
from .figures.plot import plot
from .recording.export import export
from .recording.loader import load_recording
from .recording.recording import Recording
from .recording.replay import Replay, replay
from .trace import Trace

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
