"""The progress line, and vectors on the command line."""

import click
import pytest

from h2sync.api import Progress
from h2sync.cli.display import _describe
from h2sync.cli.operate import _vector


def test_the_progress_line_moves_between_checkpoints_and_dates_its_figure():
    progress = Progress("running", 400, 900, 0.5, 0, (), 250)
    assert _describe(progress, 61) == "1:01 step 400 of 900, disagreement 5.00e-01 at step 250"
    assert _describe(progress, 62) != _describe(progress, 61)
    assert _describe(Progress("running", 186, 900, 0.0, 0, (), 0), 7) == "0:07 step 186 of 900"
    assert _describe(Progress("running", 249, 900, 0.5, 0, (), 250), 7).endswith("5.00e-01")
    waiting = Progress("gathering", 0, 900, None, 0, ("1", "2"))
    assert _describe(waiting, 3) == "0:03 gathering, waiting for 2 agents"


@pytest.mark.parametrize(
    ("words", "vector"),
    [
        (["[1,", "-2e3]"], [1, -2000]),
        (["speed=25", "gap=-2"], {"speed": 25, "gap": -2}),
        (["{ speed = 25, gap = 2 }"], {"speed": 25, "gap": 2}),
        (["process:", "speed=1", "sensor: gap=2"], {"process: speed": 1, "sensor: gap": 2}),
    ],
)
def test_a_vector_is_a_list_or_has_names(words, vector):
    assert _vector(tuple(words)) == vector


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["speed=25", "3"], "must be written NAME=NUMBER"),
        (["speed=1", "speed=2"], "given twice"),
        (["speed=fast"], "'fast' is not a number"),
        (["speed=25", "--withn=4"], "'--withn' is no option"),
    ],
)
def test_a_vector_that_is_miswritten_is_refused(words, cause):
    with pytest.raises(click.UsageError, match=cause):
        _vector(tuple(words))
