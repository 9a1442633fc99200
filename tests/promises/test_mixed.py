"""Members of the release and of today's code share one network."""

import pytest

from h2sync.api import Remote, load
from promises import keys, release
from promises.outcomes import assert_holds, stored
from support import eventually, write

both_ways = pytest.mark.parametrize(("first", "second"), [("old", "new"), ("new", "old")])


@pytest.fixture(scope="module")
def old_code(tmp_path_factory):
    try:
        return release.unpack(tmp_path_factory.mktemp("release"))
    except release.NoHistoryError as error:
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
        assert release.loaded_release(command.stderr, old_code) == (age == "old"), command.stderr


@both_ways
async def test_old_and_new_members_reach_the_released_result_together(member, first, second):
    agents = [member(second, "agent", "Bern", "Le Locle"), member(first, "agent", "Zürich")]
    scenario = release.FIXTURES / "scenarios" / "signals.toml"
    result = await member(first, "coordinator", scenario, "--json").json()
    assert_holds(result, stored("scenarios")["signals"]["result"])
    for agent in agents:
        await agent.ends()


@pytest.mark.slow
@both_ways
async def test_a_coordinator_adopts_and_changes_the_run_of_the_other_code(
    member, mosquitto, tmp_path, first, second
):
    path = write(tmp_path / "path.json", load(keys.carts(3)).to_dict())
    ring = load(keys.carts(3) | {"graph": {"family": "cycle", "size": 3}})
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
