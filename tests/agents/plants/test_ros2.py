"""The `ros2` plant. What needs rclpy is in with_rclpy.py, and runs in an environment of its own."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from h2sync import api
from helpers.support import ROOT, program

ROS_PYTHON = Path(os.environ.get("ROS_PYTHON", ROOT / ".venv-ros" / "bin" / "python"))


def robots(**keys):
    scenario = tomllib.loads((ROOT / "examples/ros2/robots.toml").read_text())
    table = scenario["agents"]["all"]["plant"] | keys
    scenario["agents"]["all"]["plant"] = {k: v for k, v in table.items() if v is not None}
    return scenario


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({}, "needs rclpy.*source your ROS 2"),
        ({"safe_u": None}, "needs safe_u"),
        ({"y_type": None}, 'y_type is missing.*"nav_msgs/msg/Odometry"'),
        ({"u_topic": ["/a", "/b"]}, "u is one message"),
    ],
)
def test_what_is_missing_is_named_with_its_cure(monkeypatch, keys, said):
    monkeypatch.setitem(sys.modules, "rclpy.node", None)
    with pytest.raises(api.InputError, match=said):
        api.run(robots(**keys))


def test_a_robot_cannot_be_simulated():
    with pytest.raises(api.InputError, match=r"cannot be simulated: use `run`"):
        api.simulate(robots())


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_with_real_rclpy_nodes_on_a_network_of_nothing_but_loopback(tmp_path):
    if not ROS_PYTHON.exists():
        pytest.skip("needs the environment with rclpy that .ci/run makes, or ROS_PYTHON")
    # DDS looks for peers by multicast. All that is started in there ends with it.
    alone = [program("unshare"), "--net", "--pid", "--kill-child", "--mount-proc"]
    alone += ["--map-current-user", "--keep-caps"] * (os.geteuid() != 0)
    alone += ["sh", "-c", f'{program("ip")} link set lo up && "$@"', "sh"]
    tests = Path(__file__).with_name("with_rclpy.py")
    ran = subprocess.run(
        [*alone, ROS_PYTHON, "-m", "pytest", "-q", "-p", "no:cacheprovider", "--noconftest", tests],
        # Shared memory would reach past the namespace.
        env=os.environ | {"ROS_LOG_DIR": str(tmp_path), "FASTDDS_BUILTIN_TRANSPORTS": "UDPv4"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert ran.returncode == 0, ran.stdout[-8000:] + ran.stderr[-2000:]
