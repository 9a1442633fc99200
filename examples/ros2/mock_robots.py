"""Three stand-in robots as ROS 2 nodes, for robots.toml. They import nothing from h2sync.

Each drives at the last velocity that it heard, for as long as it hears no other. A real robot must
not: it needs a watchdog that stops it when commands stop.
"""

import contextlib
import time

import rclpy
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException, SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import qos_profile_sensor_data

STARTS = {"robot1": (-1.5, 0.0), "robot2": (0.0, 0.0), "robot3": (1.5, 0.0)}


class Robot(Node):
    def __init__(self, name, start, qos=qos_profile_sensor_data):
        super().__init__("base", namespace=name)
        self.place, self.velocity, self.moved_at = start, (0.0, 0.0), time.monotonic()
        self.odometry = self.create_publisher(Odometry, "odom", qos)
        self.create_subscription(Twist, "cmd_vel", self.obey, qos)
        self.timer = self.create_timer(0.025, self.report)

    def obey(self, twist):
        self.move()
        self.velocity = twist.linear.x, twist.linear.y

    def move(self):
        before, self.moved_at = self.moved_at, time.monotonic()
        pairs = zip(self.place, self.velocity, strict=True)
        self.place = tuple(place + speed * (self.moved_at - before) for place, speed in pairs)

    def report(self):
        self.move()
        message = Odometry()
        message.header.stamp = self.get_clock().now().to_msg()
        message.pose.pose.position.x, message.pose.pose.position.y = self.place
        self.odometry.publish(message)


if __name__ == "__main__":
    rclpy.init()
    executor, robots = SingleThreadedExecutor(), [Robot(*each) for each in STARTS.items()]
    for robot in robots:
        executor.add_node(robot)
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        executor.spin()
    for name, robot in zip(STARTS, robots, strict=True):
        print(f"{name} is at ({robot.place[0]:.2f}, {robot.place[1]:.2f})")
