"""A recording of the release, with misses and a live change, opens whole."""

from h2sync.api import plot, replay
from promises.outcomes import assert_holds, contents, stored
from promises.release import FIXTURES

RECORDING = FIXTURES / "recording.mcap"


def test_a_released_recording_loads_and_exports_all_that_it_held(tmp_path):
    released = stored("recording")
    assert released["missed"]
    assert released["agents"] == ["1", "2", "3", "4"]
    assert_holds(contents(RECORDING, tmp_path), released, tolerance=1e-13)


def test_a_released_recording_replays_at_every_step():
    found = replay(RECORDING)
    assert found.difference is None
    assert found.checked == found.recorded == sum(map(sum, stored("recording")["recorded"]))


def test_a_released_recording_is_plotted(tmp_path):
    plot(RECORDING, tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
