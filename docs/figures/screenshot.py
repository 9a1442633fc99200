"""Remake dashboard.png from a real run of five cars behind a reference.

Needs playwright and a Chromium on PATH: python docs/figures/screenshot.py
"""

import asyncio
import io
import math
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.async_api import Page, async_playwright

from h2sync.api import Dashboard, Network

TARGET = Path(__file__).with_name("dashboard.png")
PLATOON = {
    "name": "platoon",
    "plant": {
        "A": "[0 1 0; 0 0 1; 0 0 -4]",
        "B": "[0; 0; 4]",
        "C": "[1 0 0; 0 1 0]",
        "E": "[0; 1; 0]",
        "sensor_noise": 0.01,
        "state_weight": [4, 4, 0],
        "states": ["position", "speed", "acceleration"],
        "inputs": ["throttle"],
    },
    "graph": {"family": "path", "size": 5, "directed": True},
    "reference": {"pinned": ["1"], "x0": {"speed": 20}},
    "run": {"clock": "realtime", "step": 0.02, "delay": 3, "duration": math.inf},
    "agents": {
        car: {"offset": {"position": -20 * car}, "x0": {"position": -20 * car, "speed": 20 + extra}}
        for car, extra in enumerate([-1, 1.5, -0.5, 1, -1.5], 1)
    },
}


async def until(page: Page, seconds: float) -> None:
    """Wait until the page shows this time of the run."""
    async with asyncio.timeout(60):
        while True:
            text = await page.locator("#time").inner_text()
            if text.endswith(" s") and float(text.removesuffix(" s")) >= seconds:
                return
            await asyncio.sleep(0.1)


async def photograph(chromium: str) -> bytes:
    """Let the cars settle, send them a target, disturb one by a click, and take the picture."""
    async with (
        async_playwright() as driver,
        await driver.chromium.launch(executable_path=chromium) as browser,
        Network(PLATOON, processes=1, hold=True) as network,
        Dashboard(network.name, network.broker, port=0) as dashboard,
    ):
        page = await browser.new_page(
            viewport={"width": 1360, "height": 780}, device_scale_factor=1.25
        )
        await page.goto(dashboard.url)
        await page.locator(".agent").first.wait_for()
        await network.start()
        await page.locator("#entry-x").select_option("speed")
        await page.locator("#goals").get_by_label("speed").fill("25")
        await page.locator("#value").fill("-3")
        await until(page, 9)
        await page.get_by_role("button", name="Send target").click()
        await until(page, 20)
        await page.get_by_role("button", name="Disturb agent 2").click()
        await page.mouse.move(0, 0)
        await until(page, 28.5)
        return await page.screenshot()


def main() -> None:
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        sys.exit("Chromium is not on PATH: install it first")
    picture = Image.open(io.BytesIO(asyncio.run(photograph(chromium))))
    picture.convert("RGB").save(TARGET, optimize=True)
    print(f"Wrote {TARGET} ({TARGET.stat().st_size / 1000:.0f} kB)")


if __name__ == "__main__":
    main()
