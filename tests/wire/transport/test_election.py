"""The choice among brokers, in memory: processes, links and brokers fail by a seeded schedule."""

import heapq
import itertools
import random

import pytest

from h2sync.wire.transport.election import Call, Election

BEAT = 0.1


class Site:
    """`joined` holds the sets of brokers that pass messages to each other, as a cluster does."""

    def __init__(self, seed=0, brokers="ab", joined=()):
        self.random = random.Random(seed)
        self.up, self.joined, self.deaf = set(brokers), list(joined), set()
        self.cut, self.paused = set(), set()
        self.lists, self.meetings, self.known = {}, {}, {}
        self.now, self.moves, self.published = 0.0, 0, 0
        self._under_way, self._numbers = [], itertools.count()

    def start(self, name, order="ab", speaks=True):
        token = f"{self.random.getrandbits(64):x}"
        self.lists[name], self.known[name] = order, {}
        self.meetings[name] = Election(len(order), token, self.now, speaks=speaks)

    def homes(self):
        found = self.meetings.items()
        return {n: None if m.home is None else self.lists[n][m.home] for n, m in found}

    def meet_at(self):
        return set(self.homes().values())

    def reaches(self, name, broker):
        return broker in self.up and (name, broker) not in self.cut

    def wait(self, seconds):
        for _ in range(round(seconds / BEAT)):
            before = self.homes()
            self.now += BEAT
            while self._under_way and self._under_way[0][0] <= self.now:
                self._deliver(*heapq.heappop(self._under_way)[2:])
            for name in [name for name in self.meetings if name not in self.paused]:
                self._act(name)
            self.moves += sum(before[n] not in (None, b) for n, b in self.homes().items())
        return self

    def _deliver(self, broker, payload):
        for name, election in self.meetings.items():
            listening = self.known[name].get(broker) and name not in self.paused
            if listening and self.reaches(name, broker):
                election.receive(self.lists[name].index(broker), payload, self.now)

    def _act(self, name):
        election, order = self.meetings[name], self.lists[name]
        for index, broker in enumerate(order):
            there = self.reaches(name, broker)
            # Each process finds out in its own time.
            if there != self.known[name].get(broker) and self.random.random() < 0.6:
                self.known[name][broker] = there
                (election.reached if there else election.lost)(index, self.now)
        election.tick(self.now)
        for index, payload in election.outbox:
            self.published += 1
            if self.reaches(name, broker := order[index]) and broker not in self.deaf:
                for each in sorted(next((g for g in self.joined if broker in g), broker)):
                    arrives = self.now + self.random.uniform(0, BEAT)
                    heapq.heappush(self._under_way, (arrives, next(self._numbers), each, payload))
        election.outbox.clear()


def network(seed=0, count=4, **options):
    site = Site(seed, **options)
    for name in range(count):
        site.start(name)
    site.start("monitor", speaks=False)
    assert site.wait(4).meet_at() == {"a"}
    return site


@pytest.mark.parametrize("seed", range(10))
def test_all_leave_a_dead_broker_and_none_goes_back_when_it_returns(seed):
    site = network(seed)
    site.up.remove("a")
    assert site.wait(2).meet_at() == {"b"}
    site.up.add("a")
    site.start("newcomer")
    site.start("command", speaks=False)
    site.paused.add(0)
    site.wait(20).paused.clear()
    assert site.wait(10).meet_at() == {"b"}
    assert site.moves == 5


@pytest.mark.parametrize("seed", range(10))
def test_all_follow_one_member_that_has_lost_the_broker_but_nobody_follows_a_monitor(seed):
    site = network(seed)
    site.cut.add(("monitor", "a"))
    assert site.wait(20).homes() == dict.fromkeys(range(4), "a") | {"monitor": "b"}
    site.cut.add((2, "a"))
    assert site.wait(2).meet_at() == {"b"}


@pytest.mark.parametrize("seed", range(10))
def test_a_newcomer_that_cannot_reach_the_network_draws_it_over(seed):
    site = network(seed)
    site.cut.add(("late", "a"))
    site.start("late")
    assert site.wait(4).meet_at() == {"b"}


def test_a_monitor_goes_back_to_the_first_broker_for_the_next_run():
    site = network()
    site.up.remove("a")
    site.wait(2).up.add("a")
    for name in range(4):
        del site.meetings[name]
    site.wait(5).start("next")
    assert site.wait(3).meet_at() == {"a"}


@pytest.mark.parametrize("seed", range(10))
def test_on_a_cluster_each_keeps_its_node_until_that_dies_or_is_cut_off(seed):
    site = Site(seed, "abc", joined=[set("abc")])
    for order in ("abc", "bca", "cab"):
        site.start(order[0], order)
    assert site.wait(20).homes() == {"a": "a", "b": "b", "c": "c"}
    site.up.remove("b")
    assert site.wait(2).homes() == {"a": "a", "b": "c", "c": "c"}
    site.joined.clear()
    assert len(site.wait(8).meet_at()) == 1


def test_where_calls_are_forbidden_all_use_the_first_broker_that_answers():
    site = Site()
    site.deaf |= {"a", "b"}
    for name in range(3):
        site.start(name)
    site.start("monitor", speaks=False)
    for up, expected in ("ab", "a"), ("b", "b"), ("ab", "a"):
        site.up = set(up)
        assert site.wait(8).meet_at() == {expected}
    assert site.meetings[0].unheard


def test_members_with_no_broker_in_common_seldom_move_the_others():
    site = network()
    site.cut |= {(0, "a"), (1, "b")}
    site.wait(60).moves = 0
    assert site.wait(120).moves <= 3 * 11


def test_many_processes_share_the_calls_between_them():
    site = network(count=50)
    site.published = 0
    # Each of them alone would publish 33 times.
    assert site.wait(10).published < 50 * 33 / 3


@pytest.mark.parametrize("payload", [b"", b"{}", Call(2**63 - 1, "z", True, "1").encode()])
def test_a_malformed_or_absurd_call_moves_nobody(payload):
    site = network()
    for election in site.meetings.values():
        election.receive(1, payload, site.now)
    assert (site.wait(5).meet_at(), site.moves) == ({"a"}, 0)


@pytest.mark.parametrize("seed", range(40))
def test_after_any_faults_all_meet_and_stay_on_a_broker_that_all_can_reach(seed):
    site = Site(seed, "abc")
    rng, names = site.random, range(4)
    for _ in range(12):
        name, broker = rng.choice(names), rng.choice("abc")
        match rng.randrange(4):
            case 0:
                site.up ^= {broker}
            case 1:
                site.cut ^= {(name, broker)}
            case 2:
                site.paused ^= {name}
            case 3:
                site.start(name, rng.sample("abc", 3))
        site.wait(rng.choice([0.1, 0.5, 3]))
    common = rng.choice("abc")
    site.up.add(common)
    site.cut -= {(name, common) for name in names}
    site.paused.clear()
    for name in names - site.meetings.keys():
        site.start(name, rng.sample("abc", 3))
    for _ in range(30):
        moves = site.moves
        if site.wait(15).moves == moves and len(site.meet_at()) == 1:
            break
    (home,) = site.meet_at()
    assert site.moves == moves
    assert all(site.reaches(name, home) for name in names)
