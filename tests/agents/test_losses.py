"""Seeded loss, bursts and outages."""

import hashlib
import itertools
import random

import numpy as np
import pytest

from h2sync.agents.draws import Losses
from h2sync.wire.messages.links import LinkModel, Outage


def into_b(model, seed, sender="a"):
    return Losses(model.faults(sender, "b"), seed, sender, "b", deadline=0.05)


def by_the_protocol_page(loss, burst, steps):
    key = int(hashlib.sha256(b"loss/7/a/b").hexdigest()[:16], 16)
    lost = []
    for k in range(steps):
        z = (key + (k + 1) * 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            z = (z ^ z >> shift) * factor % 2**64
        bound = loss
        if burst and k:
            bound = 1 - 1 / burst if lost[-1] else loss / (burst * (1 - loss))
        lost.append(((z >> 11) + 1) / 2**53 <= bound)
    return lost


@pytest.mark.parametrize(("loss", "burst"), [(0.2, None), (0.2, 5), (0.4, 1.2), (0.5, 1)])
def test_a_loss_depends_on_the_step_alone(loss, burst):
    expected = by_the_protocol_page(loss, burst, 600)
    model = LinkModel(loss, burst)
    in_order, shuffled = into_b(model, 7), into_b(model, 7)
    assert [in_order.takes(k) for k in range(600)] == expected
    for k in random.Random(0).sample(range(600), 100):
        assert shuffled.takes(k) == into_b(model, 7).takes(k) == expected[k]


def test_bursts_have_the_share_and_the_length_that_were_asked_for():
    losses = into_b(LinkModel(0.2, 5), 0)
    lost = [losses.takes(k) for k in range(60_000)]
    lengths = [len(list(group)) for taken, group in itertools.groupby(lost) if taken]
    assert np.mean(lost) == pytest.approx(0.2, abs=0.02)
    assert np.mean(lengths) == pytest.approx(5, abs=0.4)


@pytest.mark.parametrize(
    ("ends", "senders"),
    [(("a", "b"), "a"), (("b", "a"), "a"), (("a", None), "a"), (("b", None), "ac"), ("ac", "")],
)
def test_an_outage_covers_its_links_from_its_first_step_until_before_its_end(ends, senders):
    model = LinkModel(outages=[Outage(*ends, 3, 2, 5)])
    for sender in "ac":
        taken = [k for k in range(15) if into_b(model, 0, sender).takes(k)]
        assert taken == ([3, 4, 8, 9, 13, 14] if sender in senders else [])
