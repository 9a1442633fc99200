"""The recording kept from format version 1, as it is, altered and damaged.

It is a realtime run of agents a, b and c, in which a was suspended for a moment and c got an
impulse. Never make it again: it stands for the files that users have.
"""

import json
import random

import numpy as np
import pytest

from h2sync.api import RecordingError, export, load_recording, replay
from helpers.recordings import FIXTURE, at_row, nudge, rewrite


def test_format_version_1_still_loads_and_replays():
    recording = load_recording(FIXTURE)
    assert recording.agents == ("a", "b", "c")
    assert recording.x.shape == (40, 3, 2)
    assert recording.x[0].tolist() == [[1, -2], [2, -5], [3, 1]]
    assert np.argwhere(recording.d).tolist() == [[10, 2, 0]]
    assert recording.d[10, 2, 0] == pytest.approx(1 / 0.05)
    assert len(recording.missed) == recording.result.missed > 0
    found = replay(recording)
    assert (found.confirmed, found.checked, found.unchecked) == (True, 120, ())


def test_a_copy_by_another_mcap_writer_is_the_same_recording(tmp_path):
    copy = load_recording(rewrite(tmp_path / "copy.mcap"))
    assert np.array_equal(copy.w, load_recording(FIXTURE).w)
    assert replay(copy).confirmed


@pytest.mark.parametrize("signal", "xwuyd")
@pytest.mark.parametrize(("step", "agent"), [(0, "a"), (17, "b"), (39, "c")])
def test_replay_names_the_step_and_agent_of_one_altered_value(signal, step, agent, tmp_path):
    found = replay(rewrite(tmp_path / "altered.mcap", at_row(step, agent, nudge(signal))))
    assert not found.confirmed
    assert (found.difference.step, found.difference.agent) == (step, agent)
    assert found.difference.text.startswith(f"{signal}1 ")


@pytest.mark.slow
async def test_the_command_exits_with_1_on_an_altered_value(h2sync, tmp_path):
    path = rewrite(tmp_path / "altered.mcap", at_row(17, "b", nudge("w")))
    assert "at step 17, agent b: w1" in (await h2sync("replay", path).ends(1)).stdout


def test_replay_catches_a_miss_that_is_struck_from_the_record(tmp_path):
    step, agent, _ = load_recording(FIXTURE).missed[0]
    found = replay(rewrite(tmp_path / "a.mcap", at_row(step, agent, lambda r: r.pop("missed"))))
    assert (found.difference.step, found.difference.agent) == (step + 1, agent)


@pytest.mark.parametrize(
    ("topic", "keys", "step"),
    [
        ("/manifest", ["changes", 0, "revision", "F", 0, 0], 1),
        ("/manifest", ["members", "c", "x0", 1], 0),
        ("/disturbances", ["disturbances", 0, "value", 0], 10),
        ("/result", ["x", "a", 0], 40),
    ],
)
def test_replay_catches_an_altered_plan_disturbance_or_result(topic, keys, step, tmp_path):
    def change(each, message):
        if each == topic and message.get("disturbances") != []:
            for key in keys[:-1]:
                message = message[key]
            message[keys[-1]] += 1e-3

    assert replay(rewrite(tmp_path / "altered.mcap", change)).difference.step == step


def test_a_recording_in_which_nothing_can_be_checked_is_not_confirmed(tmp_path):
    def change(topic, message):
        for row in message["agents"] if topic == "/signals" else ():
            row["revision"] = 7

    found = replay(rewrite(tmp_path / "unplanned.mcap", change))
    assert (found.confirmed, found.checked) == (False, 0)


@pytest.mark.slow
def test_a_file_cut_at_any_byte_gives_its_first_steps_or_a_clear_error(tmp_path):
    whole, data, path = load_recording(FIXTURE), FIXTURE.read_bytes(), tmp_path / "cut.mcap"
    lengths = []
    for size in [*range(80), *range(80, len(data), 13), len(data) - 1]:
        path.write_bytes(data[:size])
        if not lengths:
            try:
                load_recording(path)
            except RecordingError as error:
                assert "cut short" in str(error)  # noqa: PT017
                continue
        part = load_recording(path)
        assert np.array_equal(part.x, whole.x[: len(part.step)])
        assert part.cut or part.result == whole.result
        lengths.append(len(part.step))
    assert lengths == sorted(lengths)
    assert len(set(lengths)) > 2


@pytest.mark.slow
def test_a_flipped_bit_never_changes_a_number_unnoticed(tmp_path):
    whole, data, path = load_recording(FIXTURE), FIXTURE.read_bytes(), tmp_path / "flipped.mcap"
    rng, refused = random.Random(0), 0
    for place in [*range(120), *range(120, len(data), 17)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << rng.randrange(8)
        path.write_bytes(flipped)
        try:
            found = load_recording(path)
        except RecordingError:
            refused += 1
        else:
            assert np.array_equal(found.x, whole.x)
            assert (found.result, found.missed) == (whole.result, whole.missed)
    assert refused > 120


def mangle(rng, message):
    """Replace or remove one value, at any depth."""
    while True:
        key = rng.choice(list(message) if isinstance(message, dict) else range(len(message)))
        if not (isinstance(message[key], dict | list) and message[key] and rng.random() < 0.85):
            break
        message = message[key]
    odd = [None, 0, 1, -1, 2**62, 2**63 - 1, 1e300, 1e-300, "", "b", "=x/\n", [], [[]], {}, ...]
    message[key] = rng.choice(odd)
    if message[key] is ...:
        del message[key]


def use_mangled(seed, folder):
    rng = random.Random(seed)
    target = rng.choice(["/manifest"] * 4 + ["/signals", "/disturbances", "/result", "/events"])

    def change(topic, message):
        if topic == target and (topic != "/signals" or message["step"] == seed % 40):
            mangle(rng, message)

    try:
        recording = load_recording(rewrite(folder / "odd.mcap", change))
    except RecordingError:
        return "refused"
    export(recording, folder / "odd.csv", force=True)
    found = replay(recording)
    json.dumps(found.to_dict(), allow_nan=False)
    return "confirmed" if found.confirmed else "differs"


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_any_value_in_a_well_formed_file_gives_a_verdict_or_a_clear_error(tmp_path):
    outcomes = {use_mangled(seed, tmp_path) for seed in range(200)}
    assert outcomes == {"refused", "confirmed", "differs"}


def planned(**keys):
    def change(topic, message):
        if topic == "/manifest":
            message["changes"][0] |= keys

    return lambda path: rewrite(path, change)


@pytest.mark.parametrize(
    ("make", "problem"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.mkdir(), "cannot read"),
        (lambda path: path.write_bytes(b""), "cut short"),
        (lambda path: path.write_text("step,time\n"), "no MCAP file"),
        (lambda path: rewrite(path, version=None), "holds no recording by h2sync"),
        (lambda path: rewrite(path, version="4"), "format version '4'.*upgrade"),
        (planned(pinned=[["a", 1]]), "pinned, but there is no reference"),
        (planned(edges=[["a", "b", 1], ["b", "a", 1]]), "hears another twice"),
        (planned(edges=[["a", "a", 1]]), "hears another twice"),
        (lambda path: rewrite(path, at_row(3, "a", lambda row: row["x"].pop())), "a at step 3"),
    ],
)
def test_a_file_that_is_no_usable_recording_is_refused_with_the_cause(make, problem, tmp_path):
    make(tmp_path / "file.mcap")
    with pytest.raises(RecordingError, match=problem):
        load_recording(tmp_path / "file.mcap")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["replay", "plot --out a.png", "export --out a.csv"])
async def test_commands_exit_with_2_on_a_damaged_file(command, h2sync, tmp_path):
    data = FIXTURE.read_bytes()
    (tmp_path / "bad.mcap").write_bytes(data[:500] + bytes(20) + data[520:])
    assert "bad.mcap is damaged" in (await h2sync(*command.split(), "bad.mcap").ends(2)).stderr
    assert not list(tmp_path.glob("a.*"))
