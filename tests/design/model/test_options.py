"""Options, steps and delays that cannot be used."""

import numpy as np
import pytest

from h2sync.design import DesignError, Options, design


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lmi"}, "design.method.*refine"),
        ({"gamma": 0}, "design.gamma"),
        ({"gamma": True}, "design.gamma"),
        ({"sigma": -1}, "design.sigma"),
        ({"epsilon": np.nan}, "design.epsilon"),
        ({"c": 0.125}, r"design.c .* below 2/λN² = 0.125"),
        ({"F": [1, 2]}, "design.F is given without design.G"),
        ({"F": [1, 2, 3], "G": [1, 2]}, "design.F is 1×3, but it must be 1×2"),
        ({"F": [1, 2], "G": [1, 2], "c": 0.1}, "design.c has no effect"),
        ({"lambda2": 1.1}, "design.lambda2 = 1.1 is no lower bound"),
        ({"lambdaN": 3.9}, "design.lambdaN = 3.9 is no upper bound"),
        ({"lambda2": 5, "lambdaN": 4}, "design.lambda2 = 5 is above"),
    ],
)
def test_bad_options_are_refused_with_their_key(paper, ring, options, message):
    with pytest.raises(DesignError, match=message):
        design(paper, ring, Options(**options))


@pytest.mark.parametrize(
    ("timing", "message"),
    [
        ({"step": 0}, "run.step"),
        ({"delay": -1}, "run.delay"),
        ({"delay": 1.5}, "run.delay"),
        ({"delay": 10**9, "step": 0.01}, "limit of 1,000,000"),
        ({"delay": 5000}, "set run.step"),
    ],
)
def test_a_bad_step_or_delay_is_refused_with_its_key(paper, ring, timing, message):
    with pytest.raises(DesignError, match=message):
        design(paper, ring, **timing)


def test_without_a_graph_both_bounds_are_needed_and_gamma_cannot_be_judged(paper):
    with pytest.raises(DesignError, match="graph is missing"):
        design(paper, None, Options(lambda2=1))
    with pytest.raises(DesignError, match=r"design\.gamma needs the graph"):
        design(paper, None, Options(lambda2=1, lambdaN=4, gamma=30))
