"""Members of a release and of today's code share one network."""

import pytest

from h2sync.api import Remote, load
from helpers.support import eventually, write
from promises import keys
from promises.outcomes import assert_holds, over_a_broker
from promises.release import FIRST, RELEASES, NoHistoryError, cases, loaded_release, unpack

both_ways = pytest.mark.parametrize(("first", "second"), [("old", "new"), ("new", "old")])


def runs():
    """Each release with its own scenarios and those of earlier ones. Only the first is quick."""
    for release in RELEASES:
        for author, name in cases("mixed"):
            if RELEASES.index(author) <= RELEASES.index(release):
                marks = [] if release is FIRST else [pytest.mark.slow]
                yield pytest.param(release, author, name, marks=marks)


@pytest.fixture
def old_code(release, tmp_path):
    try:
        return unpack(tmp_path / "release", release)
    except NoHistoryError as error:
        pytest.skip(str(error))


@pytest.fixture
def member(old_code, mosquitto, h2sync):
    """Starts a command of the "old" or the "new" code, and checks at the end which it loaded."""
    started = {}

    def start(age, *arguments):
        variables = {"H2SYNC_BROKER": mosquitto.url, "H2SYNC_NETWORK": "mixed"}
        command = h2sync(*arguments, env=variables | (old_code if age == "old" else {}))
        started[command] = age
        return command

    yield start
    for command, age in started.items():
        assert loaded_release(command.stderr, old_code) == (age == "old"), command.stderr


@both_ways
@pytest.mark.parametrize(("release", "author", "name"), list(runs()), ids=str)
async def test_old_and_new_members_reach_the_released_result_together(
    member, author, name, first, second
):
    scenario, expected = author.scenario(name), over_a_broker(author.stored("scenarios")[name])
    own = ["--controller", scenario] if "controller =" in scenario.read_text("utf-8") else []
    ids = list(expected["x"])
    agents = [member(second, "agent", *ids[::2], *own), member(first, "agent", *ids[1::2], *own)]
    assert_holds(await member(first, "coordinator", scenario, "--json").json(), expected)
    for agent in agents:
        await agent.ends()


@pytest.mark.slow
@both_ways
@pytest.mark.parametrize(("release", "network"), cases("networks"), ids=str)
async def test_a_coordinator_adopts_and_changes_the_run_of_the_other_code(
    member, mosquitto, tmp_path, network, first, second
):
    scenario = keys.NETWORKS[network](3)
    path = write(tmp_path / "path.json", load(scenario).to_dict())
    ring = load(scenario | {"graph": scenario["graph"] | {"family": "cycle"}})
    member(first, "agent", "1")
    member(second, "agent", "2", "3")
    async with Remote("mixed", mosquitto.url) as remote:

        async def coordinator_is(phase):
            status = await remote.status()
            return status["coordinator"] == phase and status

        predecessor = member(first, "coordinator", path)
        run = (await eventually(lambda: coordinator_is("running")))["run"]
        predecessor.kill()
        await eventually(lambda: coordinator_is("offline"))
        successor = member(second, "coordinator", path, "--json")
        await eventually(lambda: coordinator_is("running"))
    await member(first, "apply", write(tmp_path / "ring.json", ring.to_dict())).ends()
    await member(first, "stop").ends()
    result = await successor.json()
    assert (result["run"], result["absent"]) == (run, [])


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES[-1:], ids=str)
async def test_an_older_agent_that_cannot_halt_is_named_and_its_coordinator_ends_its_run(
    member, tmp_path
):
    scenario = keys.NETWORKS["carts"](3)
    path = write(tmp_path / "path.json", load(scenario).to_dict())
    old, new = member("old", "agent", "1"), member("new", "agent", "2", "3")
    coordinator = member("new", "coordinator", path)
    await coordinator.says("an older h2sync runs agent 1, and cannot halt")
    await new.says("runs from")
    assert "no confirmation from agent 1:" in (await member("new", "halt").ends(1)).stderr
    for command in (coordinator, old, new):
        assert "halted" in (await command.ends(1)).stderr
