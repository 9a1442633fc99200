import math

import pytest
from msgspec.structs import replace

from h2sync.common.errors import MessageError
from h2sync.common.laws import Goal, Law, check_goal, check_law, layout

# For one state, one output and one input: z is y, u, v, three sums of (y, u, v), and one past.
ROW = [0.0] * 13
LAW = Law([("v", 1)], [0.0], ["v"], False, [ROW], [ROW], [ROW], [5], [[1.0, 0.0, 0.0]])


def with_one(column, value=1.0):
    return [[value if index == column else 0.0 for index in range(13)]]


def test_a_sample_leaves_out_u_where_the_law_acts_within_the_step():
    law = Law([("a", 1), ("b", 2)], [0.0] * 3, ["b"], True, [], [], lags=[4])
    at = layout(law, outputs=2, inputs=1)
    assert at.sample == {"y": slice(0, 2), "b": slice(2, 4)}
    assert at.sampled.tolist() == [0, 1, 4, 5]
    assert (at.v, at.heard, at.past, at.width) == (slice(3, 6), slice(10, 14), slice(18, 19), 19)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"states": [("y", 1)]}, "names of their own"),
        ({"shared": ["w"]}, "only its own states"),
        ({"states": [("v", 10**15)]}, "states: the limit"),
        ({"lags": [10**9]}, "past values: the limit"),
        ({"initial": []}, "initial must be 1×1"),
        ({"next": [ROW[1:]]}, "next must be 1×13"),
        ({"stored": with_one(0, math.nan)}, "finite"),
        ({"offered": [[1.0]]}, "offered must be 1×3"),
        ({"input": with_one(1)}, "depends on itself"),
        ({"input": with_one(11)}, "must be same_step"),
    ],
)
def test_a_law_that_breaks_its_own_rules_is_refused(changes, words):
    check_law(LAW, 1, 1, 1)
    with pytest.raises(MessageError, match=words):
        check_law(replace(LAW, **changes), 1, 1, 1)


@pytest.mark.parametrize("goal", [Goal(), Goal(own=[[1.0]]), Goal([[0.0] * 3], [[0.0] * 3] * 2)])
def test_a_goal_whose_matrices_do_not_fit_is_refused(goal):
    with pytest.raises(MessageError, match="goal"):
        check_goal(goal, 1, 1, 1)
