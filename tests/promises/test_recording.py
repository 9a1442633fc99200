"""The releases' recordings open whole: live ones with misses and changes, and simulated ones."""

import pytest
from mcap.reader import make_reader

from h2sync.api import plot, replay
from promises.outcomes import assert_holds, contents
from promises.release import RELEASES, cases

LIVE = [(release, "recording") for release in RELEASES]
each_recording = pytest.mark.parametrize(("release", "name"), LIVE + cases("simulated"), ids=str)


def test_the_live_recordings_hold_misses_a_new_agent_and_every_released_format():
    formats = set()
    for release, name in LIVE:
        assert release.stored(name)["missed"]
        assert release.stored(name)["agents"] == ["1", "2", "3", "4"]
        with (release.fixtures / f"{name}.mcap").open("rb") as file:
            channels = make_reader(file).get_summary().channels.values()
        formats.add(max(channel.metadata["h2sync.format"] for channel in channels))
    assert formats == {"1", "2"}


@each_recording
def test_a_released_recording_loads_and_exports_all_that_it_held(release, name, tmp_path):
    released = release.stored(name)
    released.pop("checked", None)
    assert_holds(contents(release.fixtures / f"{name}.mcap", tmp_path), released, tolerance=1e-13)


@each_recording
def test_a_released_recording_replays_at_every_step_that_can_be_checked(release, name):
    released, found = release.stored(name), replay(release.fixtures / f"{name}.mcap")
    assert found.difference is None
    assert found.recorded == sum(map(sum, released["recorded"]))
    # Replay runs no code of the user's, so it checks less of a run that had some.
    assert found.checked >= released.get("checked", found.recorded) > 0


@each_recording
def test_a_released_recording_is_plotted(release, name, tmp_path):
    plot(release.fixtures / f"{name}.mcap", tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
