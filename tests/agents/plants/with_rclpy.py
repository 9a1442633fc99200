"""The `ros2` plant against real rclpy nodes. test_ros2.py runs this in a network namespace."""

import runpy
import socket
import threading
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
import rclpy
from geometry_msgs.msg import TwistStamped
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Float32, Float64MultiArray

from h2sync import api
from h2sync.agents import PlantError, PlantSetup
from h2sync.api.prepare import read_own_plant
from helpers.support import ROOT, Command, eventually

assert [name for _, name in socket.if_nameindex() if name == "lo" or "eth" in name] == ["lo"]
assert len(Path("/proc/net/route").read_text().splitlines()) < 2, "this network leads somewhere"

SCENARIO = ROOT / "examples/ros2/robots.toml"
TABLE = tomllib.loads(SCENARIO.read_text())["agents"]["all"]["plant"]
MOCK = runpy.run_path(str(SCENARIO.with_name("mock_robots.py")))
SETUP = PlantSetup("1", 0.05, False, np.zeros(2), *[np.eye(2)] * 4, np.zeros((2, 2)))
BROKER = api.Broker.from_url("mqtt://127.0.0.1")


@pytest.fixture
def spin():
    """Keeps the nodes that it is given running, in a thread."""
    rclpy.init()
    executor, over = SingleThreadedExecutor(), threading.Event()

    def work():
        while not over.is_set():
            executor.spin_once(timeout_sec=0.02)

    thread = threading.Thread(target=work)
    thread.start()
    yield lambda node: executor.add_node(node) and node
    over.set()
    thread.join()
    for node in executor.get_nodes():
        node.destroy_node()
    rclpy.shutdown()


@pytest.fixture
def robots(spin):
    """The first and the last are best-effort, and the middle one is reliable."""
    kinds = qos_profile_sensor_data, 10, qos_profile_sensor_data
    starts = MOCK["STARTS"].items()
    return [spin(MOCK["Robot"](*start, qos)) for start, qos in zip(starts, kinds, strict=True)]


def plant(**keys):
    return read_own_plant(TABLE | keys, Path(), BROKER, "robots")


def standing(robots):
    return all(robot.velocity == (0, 0) for robot in robots)


async def test_three_robots_reach_a_formation_from_a_scenario_file_and_then_stand(robots, tmp_path):
    command = Command(["run", SCENARIO, "--json"], tmp_path / "run")
    try:
        result = await command.json(120)
    finally:
        command.kill()
    assert "no ROS node listens" not in command.stderr
    await eventually(lambda: standing(robots), 5)
    places = np.array([robot.place for robot in robots])
    assert places - places[0] == pytest.approx(np.array([[0, 0], [0.5, 0.8], [1, 0]]), abs=0.03)
    assert places == pytest.approx(np.array(list(result["y"].values())), abs=0.01)


async def test_a_stale_topic_stops_its_robot_and_a_halt_stops_the_others(robots, caplog):
    async with api.Network(api.load(SCENARIO).with_run(duration=600), processes=1) as network:
        await network.steer([0.3, 0])
        await eventually(lambda: all(robot.velocity != (0, 0) for robot in robots))
        robots[0].timer.cancel()
        await eventually(lambda: "nothing has arrived on /robot1/odom for 1 s" in caplog.text)
        await eventually(lambda: standing(robots[:1]))
        assert not standing(robots[1:])
        assert (await network.halt(timeout=5))["confirmed"] == ["2", "3"]
        await eventually(lambda: standing(robots), 5)


async def test_outputs_may_come_from_several_topics_and_a_stamped_command_has_the_time(spin):
    node, heard = rclpy.create_node("bench"), []
    level = node.create_publisher(Float32, "/level", 1)
    row = node.create_publisher(Float64MultiArray, "/row", 1)
    node.create_timer(0.02, lambda: level.publish(Float32(data=1.5)))
    node.create_timer(0.02, lambda: row.publish(Float64MultiArray(data=[7.0, -2.0])))
    node.create_subscription(TwistStamped, "/robot1/cmd_vel", heard.append, 10)
    spin(node)
    opened = plant(
        y_topic=["level", "/row"],
        y_type=["std_msgs/Float32", "std_msgs/msg/Float64MultiArray"],
        y_field=["data", "data.1"],
        u_type="geometry_msgs/msg/TwistStamped",
        u_field=["twist.linear.x", "twist.angular.z"],
        safe_u=[0, 9],
        silence=30,
    )(SETUP)
    try:
        assert opened.measure(np.zeros(2)).tolist() == [1.5, -2]
        await eventually(lambda: opened.advance(np.array([3.0, 4.0]), np.zeros(2)) or heard)
    finally:
        opened.close()
    await eventually(lambda: heard[-1].twist.angular.z == 9)
    assert (heard[0].twist.linear.x, heard[0].twist.angular.z) == (3, 4)
    assert heard[0].header.stamp.sec == pytest.approx(time.time(), abs=100)


@pytest.mark.parametrize(
    ("kind", "fields", "read"),
    [
        ("std_msgs/Float64MultiArray", "data", lambda m: list(m.data)),
        ("std_msgs/Float32MultiArray", ["data.2", "data.0"], lambda m: list(m.data[::-2])),
        (
            "geometry_msgs/Polygon",
            ["points.1.x", "points.0.y"],
            lambda m: [m.points[1].x, m.points[0].y],
        ),
    ],
)
def test_inputs_go_into_lists(kind, fields, read):
    signals = plant(u_type=kind, u_field=fields).recipe.signals(SETUP)
    assert read(signals.command(np.array([3.0, 4.0]))) == [3, 4]


def test_a_robot_that_expects_another_type_is_named(robots):
    def use():
        opened = plant(u_type="geometry_msgs/Vector3", u_field=["x", "y"], silence=60)(SETUP)
        try:
            for _ in range(1000):
                opened.measure(np.zeros(2))
                time.sleep(0.02)
        finally:
            opened.close()

    with pytest.raises(PlantError, match=r"has geometry_msgs/msg/Twist on /robot1/cmd_vel.*u_type"):
        use()


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"y_type": "lab_msgs/msg/Pose"}, "no package lab_msgs.*install it"),
        ({"y_type": "nav_msgs/msg/Odometrie"}, "did you mean 'Odometry'"),
        ({"u_type": "Twist"}, 'must be written as "geometry_msgs/msg/Twist"'),
        ({"y_field": ["pose.pose.positon.x", "twist.twist.linear.x"]}, "did you mean 'position'"),
        ({"y_field": "pose.pose.position"}, "as in 'pose.pose.position.x'"),
        ({"y_field": "pose.covariance"}, "holds 36, but 2 are needed"),
        ({"y_field": ["pose.covariance.0", "pose.covariance.36"]}, "no place in"),
        ({"y_field": ["child_frame_id", "pose.covariance.0"]}, "of type string"),
        ({"u_field": "linear.x"}, "holds 1, but 2 are needed"),
        ({"u_type": "std_msgs/Int16MultiArray", "u_field": "data"}, "float32 or float64"),
        ({"y_topic": "/{agent}/odom"}, "'/1/odom' is no ROS topic"),
        ({"u_topic": "/cmd_vel"}, "agents 1 and 2 both have the u_topic"),
    ],
)
def test_a_bad_type_field_or_topic_is_refused_before_anything_moves(keys, said):
    scenario = tomllib.loads(SCENARIO.read_text())
    scenario["agents"]["all"]["plant"] |= keys
    with pytest.raises(api.InputError, match=said):
        api.run(scenario)
