"""A robot on ROS 2: a device whose signals travel on ROS topics, by the user's own rclpy.

Each plant has a context and a node of its own, so it shares nothing with the user's other nodes.
"""

import array
import contextlib
import logging
import re
import secrets
import time
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import PlantError, SettingsError
from h2sync.common.wording import brief, suggest

from ..usercode.checks import Table, check_size
from .base import LocalPlant, PlantSetup
from .hardware import POLL, Hardware, HardwareRecipe, Reading, Signals, texts

_EXAMPLES = {
    "y_topic": "/robot{agent}/odom",
    "y_type": "nav_msgs/msg/Odometry",
    "y_field": "pose.pose.position.x",
    "u_topic": "/robot{agent}/cmd_vel",
    "u_type": "geometry_msgs/msg/Twist",
    "u_field": "linear.x",
}
# A field's type, as in "double", "double[36]", "sequence<float>" or "sequence<pkg/Name, 3>".
_LIST = re.compile(r"sequence<([\w/]+).*|([\w/]+)\[(\d+)\]")
_REAL = ("float", "double")
_NUMBER = re.compile(r"float|double|u?int\d+")
_DISCOVERY = 3.0
_LOOK_EVERY = 0.5
_LAST_WORDS = 3
_log = logging.getLogger("h2sync.agent")


class Ros2Recipe(HardwareRecipe):
    """Topics, message types and fields, all checked before any node starts."""

    keys = (*HardwareRecipe.keys, "y_type", "u_type")

    def __init__(self, table: Table) -> None:
        super().__init__(table, "a ROS 2 robot")
        for key, example in _EXAMPLES.items():
            if not (given := texts(table, key)):
                raise SettingsError(f'{key} is missing: give it as in {key} = "{example}"')
            if len(given) > 1 and key in ("u_topic", "u_type"):
                raise SettingsError(f"{key} has {len(given)} entries, but u is one message")
        try:
            import_module("rclpy.node")
        except ImportError as error:
            raise SettingsError(
                f"ros2 needs rclpy, which cannot be imported ({str(error).splitlines()[0]:.200}): "
                "source your ROS 2 installation's setup.bash, and install h2sync for the Python "
                "that ROS uses"
            ) from None

    def u_topic(self, agent: str) -> str:
        return self._topics("u_topic", agent)[0]

    def signals(self, setup: PlantSetup) -> "_RosSignals":
        reads, sizes = self._topics("y_topic", setup.agent), (setup.B.shape[1], len(setup.C1))
        return _RosSignals(self.table, reads, self.u_topic(setup.agent), *sizes)

    def open(self, setup: PlantSetup) -> LocalPlant:
        return _Robot(self, setup)

    def _topics(self, key: str, agent: str) -> list[str]:
        from rclpy.exceptions import InvalidTopicNameException
        from rclpy.validate_full_topic_name import validate_full_topic_name

        names = [each.replace("{agent}", agent) for each in texts(self.table, key)]
        names = [name if name.startswith("/") else f"/{name}" for name in names]
        for name in names:
            try:
                validate_full_topic_name(name)
            except (InvalidTopicNameException, ValueError):
                raise SettingsError(
                    f"{key} {brief(name)} is no ROS topic: each part between slashes may hold "
                    "letters, digits and _, and may not begin with a digit"
                ) from None
        return names


class _RosSignals(Signals):
    """Adds the message class of each topic, and checks the fields against it."""

    def __init__(
        self, table: Table, reads: list[str], u_topic: str, inputs: int, outputs: int
    ) -> None:
        super().__init__(table, reads, u_topic, inputs, outputs)
        if u_topic in reads:
            raise SettingsError(f"y_topic and u_topic are both {u_topic!r}: each needs its own")
        kinds = [_message_class("y_type", name) for name in texts(table, "y_type")]
        if len(kinds) > 1:
            check_size("y_type", len(kinds), outputs, "measured output, or one for all")
        self.y_types: dict[str, Any] = {}
        for row, (topic, field) in enumerate(zip(self.y_topics, self.y_fields, strict=True)):
            kind = kinds[row % len(kinds)]
            if self.y_types.setdefault(topic, kind) is not kind:
                raise SettingsError(f"y_type gives {topic} two types: a topic has one")
            _check_field("y_field", kind, field, 1 if self.apart else outputs)
        self.u_type = _message_class("u_type", texts(table, "u_type")[0])
        for field in self.u_fields:
            _check_field("u_field", self.u_type, field, inputs // len(self.u_fields))

    def read(self, topic: str, message: Any) -> Reading:
        """The outputs in one message."""
        reading = self.outputs_in(topic, _plain(message))
        return Reading(reading.y, reading.fault and f"a message on {topic}: {reading.fault}")

    def command(self, u: Array) -> Any:
        """The message that holds u. Its other fields keep their defaults."""
        message = self.u_type()
        for path, value in self.by_field(u).items():
            _put(message, path.split("."), value)
        return message


class _Robot(Hardware):
    """Subscribes best-effort and publishes reliably, which fits a peer of either kind."""

    def __init__(self, recipe: Ros2Recipe, setup: PlantSetup) -> None:
        self._signals, self._safe_u = recipe.signals(setup), recipe.safe_u
        super().__init__(recipe, setup, self._signals)
        self._start(self._serve)

    def _send(self, u: Array, d: Array) -> None:
        self._publish(u)

    def _send_safe(self) -> None:
        self._publish(self._safe_u)

    def _publish(self, u: Array) -> None:
        message = self._signals.command(u)
        # ros2_control ignores a stamped command that seems old.
        if hasattr(getattr(message, "header", None), "stamp"):
            message.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(message)

    def _receive(self, topic: str, message: Any) -> None:
        self._take(topic, self._signals.read(topic, message))

    def _serve(self) -> None:
        from rclpy.duration import Duration
        from rclpy.qos import qos_profile_sensor_data

        signals = self._signals
        with _own_node(self._agent) as (self._node, executor):
            self._publisher = self._node.create_publisher(signals.u_type, signals.u_topic, 1)
            for topic, kind in signals.y_types.items():
                heard = partial(self._receive, topic)
                self._node.create_subscription(kind, topic, heard, qos_profile_sensor_data)
            look_at, warn_at = 0.0, time.monotonic() + _DISCOVERY
            try:
                while self._keep_watch():
                    executor.spin_once(timeout_sec=POLL)
                    if (now := time.monotonic()) > look_at:
                        look_at = now + _LOOK_EVERY
                        self._check_types()
                    if now > warn_at:
                        warn_at = np.inf
                        self._warn_if_unheard()
            finally:
                # A best-effort subscriber may miss any one message, and DDS has no last will.
                for _ in range(_LAST_WORDS):
                    self._send_safe()
                    time.sleep(POLL)
                self._publisher.wait_for_all_acked(Duration(seconds=0.5))

    def _check_types(self) -> None:
        """Peers of another type never match ours, and DDS says nothing about it."""
        node, signals = self._node, self._signals
        ends = [("u_type", signals.u_topic, signals.u_type, node.get_subscriptions_info_by_topic)]
        ends += [
            ("y_type", *each, node.get_publishers_info_by_topic) for each in signals.y_types.items()
        ]
        for key, topic, kind, peers_on in ends:
            theirs = {peer.topic_type for peer in peers_on(topic)}
            if theirs and _name(kind) not in theirs:
                raise PlantError(
                    f"the robot has {min(theirs)} on {topic}, not {_name(kind)}: set {key} to "
                    "that, with its fields"
                )

    def _warn_if_unheard(self) -> None:
        if not self._publisher.get_subscription_count():
            _log.warning(
                "no ROS node listens to agent %s on %s: check u_topic and ROS_DOMAIN_ID",
                self._agent,
                self._signals.u_topic,
            )


@contextlib.contextmanager
def _own_node(agent: str) -> Iterator[tuple[Any, Any]]:
    """A node and its executor. The process's arguments and signals are not theirs to take."""
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.signals import SignalHandlerOptions

    with contextlib.ExitStack() as stack:
        context = rclpy.Context()
        rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
        stack.callback(context.try_shutdown)
        name = f"h2sync_{re.sub('[^A-Za-z0-9]', '_', agent)}_{secrets.token_hex(2)}"
        node = rclpy.create_node(name, context=context, start_parameter_services=False)
        stack.callback(node.destroy_node)
        executor = SingleThreadedExecutor(context=context)
        stack.callback(executor.shutdown)
        executor.add_node(node)
        yield node, executor


def _message_class(key: str, name: str) -> Any:
    if not (found := re.fullmatch(r"([a-z]\w*)/(?:msg/)?(\w+)", name)):
        raise SettingsError(f'{key} is {brief(name)}, but must be written as "{_EXAMPLES[key]}"')
    package, kind = found.groups()
    try:
        module = import_module(f"{package}.msg")
    except ImportError:
        raise SettingsError(
            f"{key}: ROS has no package {package} with messages here: install it, or source the "
            "setup.bash of the workspace that has it"
        ) from None
    known = [each for each in dir(module) if each[0].isupper()]
    if kind not in known:
        raise SettingsError(f"{key}: {package} has no message {kind!r}: {suggest(kind, known)}")
    return getattr(module, kind)


def _name(kind: Any) -> str:
    return f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"


def _check_field(key: str, message: Any, path: str, count: int) -> None:
    """Raise `SettingsError` unless the path leads to `count` numbers, by the message's types."""
    kind, place = _name(message), f"{key} {brief(path)}"
    for name in path.split("."):
        if listed := _LIST.fullmatch(kind):
            if not name.isdecimal() or int(name) >= int(listed[3] or 2**16):
                raise SettingsError(f"{place}: {name!r} is no place in {kind}: count from 0")
            kind = listed[1] or listed[2]
        elif "/" in kind:
            fields = _message_class(key, kind).get_fields_and_field_types()
            if name not in fields:
                raise SettingsError(f"{place}: {kind} has no {name!r}: {suggest(name, fields)}")
            kind = fields[name]
        else:
            raise SettingsError(f"{place}: a {kind} has no {name!r}: leave that out")
    listed = _LIST.fullmatch(kind)
    entry, size = (listed[1] or listed[2], int(listed[3] or count)) if listed else (kind, 1)
    if "/" in entry:
        fields = _message_class(key, entry).get_fields_and_field_types()
        example = ".".join([path, *["0"] * bool(listed), next(iter(fields), "")])
        raise SettingsError(f"{place} is a {kind}: name each number in it, as in {example!r}")
    if not _NUMBER.fullmatch(entry) or (key == "u_field" and entry not in _REAL):
        raise SettingsError(f"{place} is of type {kind}: choose a field of float32 or float64")
    if size != count:
        raise SettingsError(f"{place} holds {size}, but {count} are needed: give a field for each")


def _plain(value: Any) -> Any:
    """A message as dicts, lists and numbers."""
    if hasattr(value, "get_fields_and_field_types"):
        return {name: _plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    if isinstance(value, np.ndarray | array.array):
        return value.tolist()
    return [_plain(each) for each in value] if isinstance(value, list) else value


def _put(message: Any, path: list[str], value: float | list[float]) -> None:
    """Set a field that `_check_field` has passed. A sequence grows to have the place."""
    name, *rest = path
    listed = _LIST.fullmatch(message.get_fields_and_field_types()[name])
    if not rest:
        setattr(message, name, [value] if listed and isinstance(value, float) else value)
    elif not listed:
        _put(getattr(message, name), rest, value)
    else:
        entries, index, entry = getattr(message, name), int(rest[0]), listed[1] or listed[2]
        while len(entries) <= index:
            entries.append(0.0 if entry in _REAL else _message_class("u_type", entry)())
        if rest[1:]:
            _put(entries[index], rest[1:], value)
        else:
            entries[index] = value
