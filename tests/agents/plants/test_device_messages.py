"""The spellings of devices' firmware."""

import json

import msgpack
import numpy as np
import pytest

from h2sync.agents.plants.device import DeviceMessages, device_topics
from h2sync.common.errors import SettingsError
from h2sync.wire.messages.topics import Topics

NAN = np.nan
TOPICS = Topics("lab")


def messages(inputs=1, outputs=1, **table):
    return DeviceMessages({"y_topic": "t"} | table, TOPICS, "7", inputs, outputs)


@pytest.mark.parametrize(
    ("payload", "field"),
    [
        *((text, "") for text in ("21.5", '"21.5"', " +021.5\r\n", "21.5\0", '{"y": ["21.5"]}')),
        ('{"ENERGY": {"Power": 21.5, "Factor": NaN}}', "ENERGY.Power"),
        ('{"meters": [{"w": 1}, {"w": "21.5"}]}', "meters.1.w"),
        ('{"a": {"b.c": 21.5}}', "a.b.c"),
        ("[3, 21.5]", "1"),
        (msgpack.packb({"t": 21.5}), "t"),
    ],
)
def test_a_reading_is_found_in_any_spelling(payload, field):
    data = payload.encode() if isinstance(payload, str) else payload
    reading = messages(y_field=field).read("t", data)
    assert (reading.y.tolist(), reading.fault) == ([21.5], None)


@pytest.mark.parametrize(
    "payload",
    [
        *("nan", "NaN", "null", "unavailable", '"unknown"', "inf", "-Infinity", "true", "21,5"),
        *("3.4e38", "-3.4028235e38", "9.9e37", "1e999", "9" * 5000, "[" * 5000, "1" * 70_000),
        *('{"y": null}', '{"y": [NaN]}', '{"t": 1}', "[]", "[1, 2]", "[{}]", "\udcff\udcfe", "-99"),
    ],
    ids=lambda payload: ascii(payload[:14]),
)
def test_what_is_no_reading_is_missing_and_says_why(payload):
    reading = messages(y_min=-50).read("t", payload.encode(errors="surrogateescape"))
    assert np.isnan(reading.y).all()
    assert " on t: " in reading.fault
    assert len(reading.fault) < 500


@pytest.mark.parametrize(
    ("table", "payload", "expected"),
    [
        ({}, "[1, null]", [1, NAN]),
        ({}, "[[1], [2]]", [1, 2]),
        ({}, "5", [NAN, NAN]),
        ({"y_field": "v"}, '{"v": [1, 2]}', [1, 2]),
        ({"y_field": ["b", "a"]}, '{"a": 1}', [NAN, 1]),
        ({"y_topic": ["other", "t"]}, "4", [NAN, 4]),
        ({"y_max": [10, 100]}, "[50, 50]", [NAN, 50]),
    ],
)
def test_each_output_is_read_or_missing_by_itself(table, payload, expected):
    np.testing.assert_equal(messages(outputs=2, **table).read("t", payload.encode()).y, expected)


@pytest.mark.parametrize(
    ("field", "u", "expected"),
    [
        ("", [3], 3),
        ("", [3, 4], [3, 4]),
        ("set.power", [3], {"set": {"power": 3}}),
        ("v", [3, 4], {"v": [3, 4]}),
        (["m.left", "m.right"], [3, 4], {"m": {"left": 3, "right": 4}}),
    ],
)
def test_a_command_takes_the_form_that_the_table_names(field, u, expected):
    command = messages(len(u), u_field=field).command(np.array(u), np.zeros(2), safe=False)
    assert json.loads(command) == expected


def test_topics_follow_the_table_and_the_id():
    stem = "h2sync/lab/device/7"
    assert device_topics({}, TOPICS, "7") == ([f"{stem}/y"], [f"{stem}/u"])
    table = {"y_topic": "tele/plug{agent}/SENSOR", "u_topic": "cmnd/plug{agent}/Dimmer"}
    assert device_topics(table, TOPICS, "7") == (["tele/plug7/SENSOR"], ["cmnd/plug7/Dimmer"])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"y_topic": "tele/#"}, "wildcard"),
        ({"u_topic": "a\ntopic readwrite b"}, "cannot be printed"),
        ({"u_topic": "$SYS/a"}, "begins with"),
        ({"u_topic": "h2sync/lab/sample/8"}, "one of h2sync's own"),
        ({"u_topic": "t"}, "both 't'"),
        ({"u_topic": ["a", "b"]}, "only one last will"),
        ({"y_topic": 3}, "must be a text"),
        ({"y_field": ["a", "b", "c"]}, "y_field has 3 entries, but needs 2"),
        ({"y_topic": ["t", "t"]}, "same topic and field"),
        ({"u_field": ["a", "a.b"]}, "a field of its own"),
        ({"y_min": 2, "y_max": 1}, "y_min lies above y_max"),
    ],
)
def test_bad_topics_and_fields_are_refused(table, message):
    with pytest.raises(SettingsError, match=message):
        messages(2, 2, **table)
