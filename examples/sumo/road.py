"""Cars on one lane, moved by the traffic simulator SUMO. It needs `pip install libsumo`."""

import math
from pathlib import Path

import libsumo
import numpy as np

import h2sync

START = 200.0  # How far along the road the position 0 lies, in metres.


class Road(h2sync.World):
    """u is the acceleration that a car asks for. Its engine follows with a lag."""

    def __init__(self, setup, lag=0.1):
        self.cars, self.step = setup.agents, setup.step
        self.follows = 1 - math.exp(-setup.step / lag)
        network = Path(__file__).with_name("road.net.xml")
        options = f"--step-length {setup.step} --step-method.ballistic --no-step-log"
        collisions = "--collision.action warn --collision.mingap-factor 0"
        libsumo.start(["sumo", "--net-file", str(network), *f"{options} {collisions}".split()])
        libsumo.route.add("ahead", ["road"])
        for car, (position, speed, _) in zip(self.cars, setup.x0, strict=True):
            libsumo.vehicle.add(
                car, "ahead", departPos=f"{START + position}", departSpeed=f"{speed}"
            )
            # SUMO's own driver is switched off, so only our law keeps the cars apart.
            libsumo.vehicle.setSpeedMode(car, 0)
        libsumo.simulationStep()

    def state(self):
        vehicle = libsumo.vehicle
        readings = vehicle.getLanePosition, vehicle.getSpeed, vehicle.getAcceleration
        return np.array([[read(car) for read in readings] for car in self.cars]) - [START, 0, 0]

    def measure(self, d):
        return self.state()

    def advance(self, u, d):
        _, speeds, accelerations = self.state().T
        accelerations += self.follows * (u[:, 0] - accelerations)
        for car, speed in zip(self.cars, speeds + self.step * accelerations, strict=True):
            libsumo.vehicle.setSpeed(car, max(0.0, speed))
        libsumo.simulationStep()
        if crashed := libsumo.simulation.getCollidingVehiclesIDList():
            raise RuntimeError(f"cars {' and '.join(crashed)} have collided")

    def close(self):
        libsumo.close()
