"""Warnings about a model that can be used, but may not be the one that its user has in mind."""

from fractions import Fraction
from math import comb
from operator import mul
from typing import Any

import numpy as np

from h2sync.common.arrays import Array
from h2sync.design import Plant
from h2sync.design.model.balancing import balancing_map

from .. import notes

_UNLIKE = 50
"""The condition number of the map to balanced coordinates from which the defaults mislead."""
_ROUNDING = 4 * float(np.finfo(np.float64).eps)
_PRINTED = 4
"""Coefficients with fewer digits than this are taken to be exact."""
_UNCERTAIN = 0.1
_LARGEST_ORDER = 40


def mind_dead_time(key: str, dead_time: float, step: float) -> None:
    """Warn if rounding to whole steps changes the dead time by more than 1%."""
    steps = round(min(dead_time / step, 1e18))
    if abs(steps * step - dead_time) > 0.01 * dead_time:
        notes.warn(
            f"{key} of {dead_time:g} s is rounded to whole steps of {step:g} s, and becomes "
            f"{steps * step:g} s: choose a run.step that divides it"
        )


def companion_polynomial(A: Any) -> Array | None:
    """The denominator, if A has one of the four companion forms and more than one state."""
    A = np.atleast_2d(np.asarray(A, dtype=np.float64))
    for form in (A, A.T, A[::-1, ::-1], A.T[::-1, ::-1]):
        if len(A) > 1 and np.array_equal(form[:-1], np.eye(len(A), k=1)[:-1]):
            return np.append(1.0, -form[-1, ::-1])
    return None


def mind_coordinates(plant: Plant) -> None:
    """Warn if unit noise and unit weight on each state are far from those on u and y."""
    maps = balancing_map(plant) if len(plant.A) <= _LARGEST_ORDER else None
    if maps is not None and (unlike := np.linalg.cond(maps[0])) > _UNLIKE:
        notes.warn(
            "the default noise, cost and initial states treat all states alike, but those of this "
            f"transfer function differ in effect by a factor of {unlike:.2g}, so J and the gains "
            'will mean little: set plant.defaults = "io" to put noise and cost on u and y'
        )


def mind_coefficients(den: Array) -> None:
    """Warn if the last digits of a polynomial in z decide where its slow poles are.

    In powers of z − 1, the lowest coefficient is the product of the poles' distances from 1, and
    it is a sum of terms that nearly cancel. One that is zero marks an integrator.
    """
    rising = np.trim_zeros(den, "b")[::-1].tolist()
    if len(rising) > _LARGEST_ORDER:
        return
    digits = max(len(f"{abs(each):.15e}"[:17].replace(".", "").rstrip("0")) for each in rising)
    last_digit = [0.5 * 10.0 ** (int(f"{each:e}".split("e")[1]) + 1 - digits) for each in rising]
    weights = [[comb(k, power) for k in range(len(rising))] for power in range(len(rising))]
    exact = [Fraction(each) for each in rising]
    values = [abs(float(sum(map(mul, row, exact)))) for row in weights]
    for power, row in enumerate(weights[:-1]):
        value, rounding = values[power], _ROUNDING * float(np.abs(rising) @ row)
        if value <= rounding and (power < 2 or digits < 12):
            continue
        printed = float(np.dot(last_digit[:-1], row[:-1])) * (digits >= _PRINTED)
        # What was taken for integrators has a rounding error too, at the scale of the next pole.
        blur = _ROUNDING * float(np.abs(rising).sum()) * (values[power + 1] / (value or 1)) ** power
        if max(rounding, printed, blur) > _UNCERTAIN * value:
            notes.warn(
                "the coefficients of plant.den cannot fix its poles: these lie so close to z = 1 "
                "that a change in the last digit moves them far. Give the continuous model, a "
                "state-space model, or one with a longer sample time"
                + ", or more digits"
                * (digits < 12)
            )
        return
