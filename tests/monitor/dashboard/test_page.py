"""The page in a real browser, on real runs."""

import asyncio
import json
import math
import os
import re
import signal

import pytest

from h2sync.api import Dashboard, Network, RunError, simulate
from h2sync.monitor.dashboard.server import Server
from helpers.recordings import pd_ring
from helpers.studies import CAR, cars
from helpers.support import DEADLINE, eventually, free_port, paper, program, write

playwright = pytest.importorskip("playwright.async_api")
expect = playwright.expect
expect.set_options(timeout=1000 * DEADLINE)

pytestmark = pytest.mark.slow

ENDLESS = {"clock": "realtime", "duration": math.inf, "delay": 5}
PLOTS = ["plot-disagreement", "plot-x", "plot-w", "plot-u"]
# Curves have colour, while the grid, the axes and the marks are nearly grey.
CURVES_END = """canvas => {
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  let end = 0;
  for (let i = 0; i < data.length; i += 4) {
    const colour = data.subarray(i, i + 3);
    if (data[i + 3] > 100 && Math.max(...colour) - Math.min(...colour) > 70) {
      end = Math.max(end, ((i / 4) % width) / width);
    }
  }
  return end;
}"""


@pytest.fixture
async def page():
    """A browser tab. Its `errors` collects console errors, and `asked` the URLs it fetched."""
    chromium = program("chromium")
    async with playwright.async_playwright() as driver:
        browser = await driver.chromium.launch(executable_path=chromium)
        tab = await browser.new_page(viewport={"width": 1280, "height": 760})
        tab.set_default_timeout(1000 * DEADLINE)
        tab.errors, tab.asked, crashes = [], [], []
        tab.on("console", lambda line: line.type == "error" and tab.errors.append(line.text))
        tab.on("pageerror", lambda error: crashes.append(error.stack))
        tab.on("request", lambda request: tab.asked.append(request.url))
        yield tab
        await browser.close()
        assert not crashes


def agent(page, name):
    return page.get_by_role("button", name=f"Disturb agent {name}", exact=True)


async def figure(page, name):
    """A number in the page's header, or NaN while there is none."""
    text = await page.locator(f"#{name}").inner_text()
    text = text.translate(str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")).replace("×10", "e")
    return math.nan if text == "–" else float(text.removesuffix(" s"))


async def until_figure(page, name, condition):
    async def holds():
        return condition(await figure(page, name))

    await eventually(holds)


async def curves_end(page, plot):
    """How far to the right the curves reach, as a share of the plot's width."""
    return await page.locator(f"#{plot} canvas").evaluate(CURVES_END)


async def address(command):
    await command.says("The dashboard is at ")
    return re.search(r"The dashboard is at (\S+)", command.stdout + command.stderr)[1]


async def test_a_click_makes_the_disagreement_rise_and_fall(h2sync, page):
    run = ["--clock", "realtime", "--duration", 600, "--delay", 5]
    demo = h2sync("demo", *run, "--dashboard-port", 0)
    url = await address(demo)
    await page.goto(url)
    await expect(page.locator("#phase")).to_have_text("Live")
    await expect(page.locator("#online")).to_have_text("6 of 6")
    await expect(page.locator("#verdict")).to_have_text("γ met by the bound")
    await expect(page.locator("#costs")).to_contain_text("21.6184")

    # On the axis of the whole run, curves that advance reach further and further to the right.
    await page.locator("#span").select_option("whole")

    async def all_within(limit):
        ends = [await curves_end(page, plot) for plot in PLOTS]
        return all(0 < end < limit for end in ends) and ends

    before = await eventually(lambda: all_within(0.25))

    async def advanced():
        ends = [await curves_end(page, plot) for plot in PLOTS]
        return all(end > old for end, old in zip(ends, before, strict=True))

    await eventually(advanced)

    await until_figure(page, "disagreement", lambda value: value < 0.1)
    await page.locator("#value").fill("4, 0")
    await agent(page, 3).click()
    await expect(page.locator("#log")).to_contain_text("agent 3: impulse [4, 0]")
    # E·d moves one of six agents by 2, which puts it 5/3 from the mean.
    await until_figure(page, "disagreement", lambda value: value > 1)
    await until_figure(page, "disagreement", lambda value: value < 0.1)

    assert page.errors == []
    assert all(asked.startswith(url) for asked in page.asked)
    demo.process.send_signal(signal.SIGINT)
    await demo.ends()
    await expect(page.locator("#phase")).to_have_text("Finished")


async def test_the_page_keeps_a_finished_run_after_the_command_has_ended(h2sync, page, tmp_path):
    scenario = write(tmp_path / "endless.json", paper())
    command = h2sync("run", scenario, "--duration", "inf", "--dashboard", "--json")
    await page.goto(await address(command))
    await until_figure(page, "time", lambda time: time > 1)
    command.process.send_signal(signal.SIGINT)
    result = await command.json()

    await eventually(lambda: any("ERR_CONNECTION_REFUSED" in text for text in page.errors))
    await expect(page.locator("#banner")).to_contain_text("The run is over")
    assert await figure(page, "time") == pytest.approx(0.01 * result["steps"])
    assert await figure(page, "disagreement") == pytest.approx(result["disagreement"], rel=0.01)
    await expect(page.locator(".agent.up")).to_have_count(6)
    assert await curves_end(page, "plot-x") > 0.1


async def test_the_page_follows_one_run_after_another(mosquitto, page):
    second = paper(duration=1) | {"graph": {"family": "path", "size": 3}, "agents": {}}
    async with Dashboard("demo", mosquitto.url, port=0) as dashboard:
        await page.goto(dashboard.url)
        await expect(page.locator("#banner")).to_contain_text("Waiting for a run")
        for scenario, agents in (paper(duration=2), 6), (second, 3):
            async with Network(scenario, broker=mosquitto.url, processes=1) as network:
                await network.result()
            await expect(page.locator("#log")).to_contain_text(f"{agents} agents are within")
            await expect(page.locator(".agent.up")).to_have_count(agents)
            expected = simulate(scenario).disagreement
            assert await figure(page, "disagreement") == pytest.approx(expected, rel=0.01)
            assert await curves_end(page, "plot-w") > 0.9
        assert page.errors == []


async def test_the_page_says_what_is_away_and_recovers_by_itself(h2sync, mosquitto, page):
    arguments = "dashboard", "--broker", mosquitto.url, "--port", free_port()
    server, phase = h2sync(*arguments), page.locator("#phase")
    async with Network(paper(**ENDLESS), broker=mosquitto.url) as network:
        await page.goto(await address(server))
        await expect(phase).to_have_text("Live")

        server.kill()
        await expect(phase).to_have_text("Disconnected")
        await expect(page.locator("#banner")).to_contain_text("stale")
        h2sync(*arguments)
        await expect(phase).to_have_text("Live")

        mosquitto.kill()
        await expect(phase).to_have_text("No broker")
        mosquitto.start()
        await expect(phase).to_have_text("Live")

        pids = network.pids
        try:
            os.kill(pids["2"], signal.SIGSTOP)
            await expect(page.locator("#online")).to_have_text("5 of 6")
            await expect(agent(page, 2)).to_have_class("agent down")
            await expect(page.locator(".link.down")).to_have_count(2)
            await expect(page.locator("#plot-disagreement")).to_contain_text("without 1 agent")
            for pid in pids.values():
                os.kill(pid, signal.SIGSTOP)
            await expect(phase).to_have_text("Stale")
        finally:
            for pid in pids.values():
                os.kill(pid, signal.SIGCONT)
        await expect(phase).to_have_text("Live")
        await expect(page.locator("#banner")).to_be_hidden()


async def test_names_stay_text_and_a_refusal_is_explained(page):
    name, other = "<img src=x onerror=alert(1)>", "a&b=é"
    scenario = paper(**ENDLESS) | {"name": "<b>net", "graph": {"edges": [[name, other]]}}
    async with (
        Network(scenario | {"agents": {}}, processes=1) as network,
        Dashboard(network.name, network.broker, port=0, token="a secret & more") as dashboard,
    ):
        await page.goto(dashboard.url)
        for size, each in enumerate([name, other], 1):
            await page.locator("#value").fill(f"{size} 0")
            await agent(page, each).locator(".body").click()
            await expect(page.locator("#log")).to_contain_text(f"agent {each}: impulse [{size}, 0]")
        await expect(page.locator("#network")).to_have_text("<b>net")
        assert await page.locator("main img, b").count() == 0

        await page.locator("#value").fill("1 2 3")
        await agent(page, other).press("Enter")
        await expect(page.locator("#detail")).to_contain_text("value has 3 entries, but needs 2")
        assert page.errors == []


async def test_a_target_from_the_page_moves_the_cars_and_their_gaps_recover(page):
    # The real cars are slower than the model, so the move disturbs their gaps.
    slower = {"use": "linear", "A": "[0 1 0; 0 0 1; 0 0 -2.5]", "B": [0, 0, 2.5]}
    places = {car: {"offset": {"position": -20 * car}} for car in range(1, 6)}
    for car, table in places.items():
        table["x0"] = {"position": -20 * car, "speed": 20}
    scenario = cars(clock="realtime", step=0.05, duration=math.inf) | {
        "design": {},
        "reference": {"pinned": ["1"], "x0": {"speed": 20}},
        "agents": {"all": {"plant": slower}, **places},
    }
    scenario["run"]["delay"] = 2
    worst = []

    def watch(text):
        curves = json.loads(text).get("curves")
        if curves and curves["view"] == "gaps":
            rows = zip(*curves["signals"][0], strict=True)
            worst.extend(max(abs(gap - 20) for gap in row) for row in rows if None not in row)

    page.on("websocket", lambda socket: socket.on("framereceived", watch))
    async with (
        Network(scenario, processes=1) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(page.locator(".arrow")).to_have_count(5)
        await expect(page.locator(".reference")).to_have_text("reference")
        await page.get_by_label("Gaps").check()
        await expect(page.locator("#meaning")).to_contain_text("along each link")
        await eventually(lambda: worst)
        assert max(worst) < 1e-6

        form = page.get_by_role("group", name="A target for the reference")
        await form.get_by_label("speed").fill("fast")
        await form.get_by_role("button").click()
        await expect(page.locator("#detail")).to_contain_text("“fast” is no number")
        await form.get_by_label("speed").fill("25")
        await form.get_by_label("within").fill("2")
        await form.get_by_role("button").click()
        await expect(page.locator("#detail")).to_contain_text("sets out for the target")
        await eventually(lambda: max(worst) > 0.1)
        await eventually(lambda: max(worst[-40:]) < 0.01)

        await agent(page, 5).hover()
        await expect(page.locator("#plot-x .note")).to_have_text(re.compile(r"4 – 5: (20|19\.99)"))
        await page.get_by_label("States").check()
        await page.locator("#entry-x").select_option("speed")
        await agent(page, 5).hover()
        await expect(page.locator("#plot-x .note")).to_have_text("agent 5: 25")
        assert page.errors == []


async def test_the_token_leaves_the_address_bar_and_the_page_still_reloads(mosquitto, page):
    async with Dashboard("demo", mosquitto.url, port=0, token="a secret & more") as dashboard:
        await page.goto(dashboard.url)
        await expect(page.locator("#phase")).to_have_text("Waiting")
        assert page.url == dashboard.url.partition("?")[0]
        await page.reload()
        await expect(page.locator("#phase")).to_have_text("Waiting")
        assert page.errors == []
        assert "secret" not in str(await page.context.cookies())

        await page.evaluate("localStorage.clear()")
        await page.reload()
        await expect(page.locator("#phase")).to_have_text("No access")


async def test_every_view_shows_users_names_as_text_and_a_phone_needs_no_sideways_scroll(page):
    states = ["<img src=x>", "$a_b$", "a very long name " * 3 + "indeed"]
    scenario = cars(duration=math.inf) | {"plant": CAR | {"states": states}}
    scenario["agents"] = {"all": {"controller": {"use": "static", "gain": [0.5, 1.5]}}}
    await page.set_viewport_size({"width": 360, "height": 1400})
    async with (
        Network(scenario, processes=1) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(page.locator("#entry-x option")).to_have_text(states)
        await expect(agent(page, 1)).to_contain_text("leader")
        await expect(page.locator("#verdict")).to_have_text("stable")
        await expect(page.locator("#plot-w")).to_be_hidden()
        for view, words in ("Errors", "less the leader's"), ("Gaps", "link"), ("Plane", "path"):
            await page.get_by_label(view).check()
            await expect(page.locator("#meaning")).to_contain_text(words)
            await eventually(lambda: curves_end(page, "plot-x"))
            assert await page.evaluate("document.documentElement.scrollWidth") == 360
        await page.locator("#entry").select_option("sensor: <img src=x>")
        await agent(page, 2).click()
        await expect(page.locator("#log")).to_contain_text("impulse of 1 on “sensor: <img src=x>”")
        assert await page.locator("main img").count() == 0
        assert page.errors == []


async def test_a_short_chain_fits_a_phone_with_its_leader_on_the_left(page):
    scenario = cars({"family": "path", "size": 3, "directed": True}, duration=math.inf)
    await page.set_viewport_size({"width": 390, "height": 800})
    async with (
        Network(scenario, processes=1, hold=True) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(agent(page, 1)).to_contain_text("leader")
        first, last = [await agent(page, name).bounding_box() for name in (1, 3)]
        assert 0 < first["x"] < 100 < 290 < last["x"] < 390 - last["width"]


async def test_each_of_118_agents_can_be_clicked_on_a_laptop_and_a_phone(page):
    edges = [[i, i + 1] for i in range(1, 118)] + [[i, i + 9] for i in range(1, 109, 3)]
    scenario = paper(duration=math.inf) | {"graph": {"edges": edges}, "agents": {}}
    hidden = """() => [...document.querySelectorAll(".agent")].filter((agent) => {
      const { x, y, width, height } = agent.querySelector(".body").getBoundingClientRect();
      return !agent.contains(document.elementFromPoint(x + width / 2, y + height / 2));
    }).length"""

    async def none_hidden():
        return await page.evaluate(hidden) == 0

    async with (
        Network(scenario, processes=2) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(page.locator(".agent.up")).to_have_count(118)
        await expect(page.locator(".link")).to_have_count(len(edges))
        for width, name in (1280, 59), (360, 118):
            await page.set_viewport_size({"width": width, "height": 760})
            await eventually(none_hidden)
            assert await page.evaluate("document.documentElement.scrollWidth") == width
            await agent(page, name).click()
            await expect(page.locator("#log")).to_contain_text(f"agent {name}: impulse")
        assert page.errors == []


PHONE = {"width": 360, "height": 640}


async def test_halt_is_within_reach_on_a_phone_and_halts_every_agent(page):
    await page.set_viewport_size(PHONE)
    async with (
        Network(paper(**ENDLESS), processes=1) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(page.locator("#phase")).to_have_text("Live")
        for place in ("#graph", "#log-card"):
            await page.locator(place).scroll_into_view_if_needed()
            for name in ("Stop", "Halt"):
                button = page.get_by_role("button", name=name)
                await expect(button).to_be_in_viewport(ratio=1)
                assert (await button.bounding_box())["height"] >= 44
        await page.get_by_role("button", name="Halt").click()
        await expect(page.locator("#stopped")).to_contain_text("Halted. Release it")
        with pytest.raises(RunError, match="halt"):
            await network.result()
        assert page.errors == []


async def test_stop_ends_the_run_and_the_table_has_each_links_latency_and_misses(page):
    scenario = paper(**ENDLESS) | {"outages": [{"link": [1, 2], "at": 0, "duration": 0.2}]}
    async with (
        Network(scenario, processes=1) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(page.locator("#agents tbody tr")).to_have_count(6)
        await expect(page.locator("#links tbody tr")).to_have_count(12)
        cells = page.locator("#links tr", has_text="1 → 2").locator("td")
        await expect(cells.nth(1)).to_have_text(re.compile(r"[\d.]+ ms"))

        async def has_the_outages_misses():
            return int((await cells.last.inner_text()).replace(",", "")) >= 4

        await eventually(has_the_outages_misses)
        await page.get_by_role("button", name="Stop").click()
        await expect(page.locator("#stopped")).to_contain_text("The run stops at")
        assert (await network.result()).steps > 0
        await expect(page.locator("#phase")).to_have_text("Finished")


async def test_a_slow_first_frame_is_waited_for_and_is_no_lost_server(mosquitto, page, monkeypatch):
    serve, release, opened = Server._frames, asyncio.Event(), []

    async def slowly(server, request):
        opened.append(request)
        await release.wait()
        return await serve(server, request)

    monkeypatch.setattr(Server, "_frames", slowly)
    await page.clock.install()
    async with Dashboard("demo", mosquitto.url, port=0) as dashboard:
        await page.goto(dashboard.url)
        await eventually(lambda: opened)
        await page.clock.fast_forward(12_000)
        await expect(page.locator("#phase")).to_have_text("Connecting")
        release.set()
        await expect(page.locator("#phase")).to_have_text("Waiting")
        assert len(opened) == 1


async def test_the_page_shows_the_goals_error_which_links_are_there_and_who_sent(page):
    scenario = pd_ring(clock="realtime", duration=math.inf, delay=3) | {
        "goal": {"error": "diff(x(1))"},
        "links": {"every": 2},
        "switches": [{"at": 0, "edges": [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6]]}],
    }
    async with (
        Network(scenario, processes=1) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        await page.goto(dashboard.url)
        await expect(page.locator("#disagreement-name")).to_have_text("Goal's error")
        await expect(page.locator("#verdict")).to_have_text("stable")
        await expect(page.locator("#graph .link.absent")).to_have_count(1)
        await expect(page.locator("#links tr", has_text="6 → 1")).to_contain_text("absent")
        await expect(page.locator("#agents tbody tr").first).to_contain_text("50%")
        for view, words in ("Errors", "as the goal defines it"), ("Sent", "has sent"):
            await page.get_by_label(view, exact=True).check()
            await expect(page.locator("#meaning")).to_contain_text(words)
            await eventually(lambda: curves_end(page, "plot-x"))
        assert page.errors == []
