"""The paper's agent as users' plants, some of them faulty."""

import sys
import time
from pathlib import Path

import numpy as np

from h2sync.agents import LocalPlant


def slope(t, x, u, d, gain=1.0):
    return [-2 * x[0] + 2 * x[1], -x[0] + x[1] + gain * u[0] + 0.5 * d[0]]


def slope_at_operating_point(t, x, u, d):
    return slope(t, x, u - 7, d)


def output_at_operating_point(t, x):
    return x[0] + 100


class Hidden(LocalPlant):
    """Takes one Runge-Kutta step. It shows no state, and cannot save it."""

    def __init__(self, setup):
        self.x, self.h, self.steps = setup.x0, setup.step, 0

    def measure(self, d):
        return [self.x[0] + d[1]]

    def advance(self, u, d):
        k = [np.zeros(2)]
        for part in (0, 0.5, 0.5, 1):
            k.append(np.array(slope(0, self.x + part * self.h * k[-1], u, d)))
        self.x = self.x + self.h * (k[1] + 2 * k[2] + 2 * k[3] + k[4]) / 6
        self.steps += 1


class Paper(Hidden):
    def state(self):
        return self.x

    def save(self):
        return self.x.tobytes()

    def restore(self, saved):
        self.x = np.frombuffer(saved)


class Faulty(Paper):
    """Goes wrong at step 7."""

    def __init__(self, setup, fault):
        super().__init__(setup)
        self.fault = fault
        if fault == "start":
            raise OSError("no such port")

    def measure(self, d):
        wrong = {"nan": [np.nan], "inf": [np.inf], "shape": [1.0, 2.0], "none": None, "text": "1"}
        wrong |= {"complex": [1j], "ragged": [[1.0], []]}
        return wrong[self.fault] if self.steps == 7 and self.fault in wrong else super().measure(d)

    def state(self):
        return [0.0, np.nan] if self.steps == 7 and self.fault == "state" else self.x

    def advance(self, u, d):
        if self.steps == 7 and self.fault == "raises":
            raise ZeroDivisionError("the mass is zero")
        if self.steps == 7 and self.fault == "exits":
            sys.exit(0)
        if self.steps == 7 and self.fault == "blocks":
            Path("blocked").touch()
            time.sleep(3600)
        super().advance(u, d)
