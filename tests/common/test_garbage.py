"""Python's garbage collector belongs to the user's program."""

import contextlib
import gc

import pytest

from h2sync.common.garbage import fewer_collections


@pytest.mark.parametrize("sizes", [(100, 2000), (2000, 100), (100, 100), (6, 100)])
def test_networks_that_overlap_leave_the_collector_as_it_was(sizes):
    before = gc.get_threshold()
    with contextlib.ExitStack() as later:
        with fewer_collections(sizes[0]):
            later.enter_context(fewer_collections(sizes[1]))
        assert gc.get_threshold()[0] > before[0]
    assert gc.get_threshold() == before
