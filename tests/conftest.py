import os
from pathlib import Path

import pytest

from helpers.support import Command, Mosquitto

# What no installation can supply. A skip's reason must name one of them to pass --no-skips.
MAY_BE_ABSENT = ("PUBLIC_DATA", "git history")


def pytest_addoption(parser):
    parser.addoption(
        "--slow",
        action="store_true",
        help="also run containers, test hosts, browsers, package builds and long runs",
    )
    parser.addoption(
        "--no-skips",
        action="store_true",
        help="fail on any skip, except for want of public data or git history",
    )


def pytest_report_header(config):
    return None if config.getoption("--slow") else "slow tests are left out: --slow adds them"


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        slow = {item for item in items if item.get_closest_marker("slow")}
        config.hook.pytest_deselected(items=list(slow))
        items[:] = [item for item in items if item not in slow]


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    reasons = (
        [str(each.longrepr[2]) for each in reporter.stats.get("skipped", [])] if reporter else []
    )
    wrongly = [reason for reason in reasons if not any(name in reason for name in MAY_BE_ABSENT)]
    if wrongly and session.config.getoption("--no-skips"):
        reporter.write_line(f"\n{len(wrongly)} tests were skipped, which --no-skips forbids")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("H2SYNC_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def h2sync(tmp_path):
    """Starts the command in the test's folder, and kills what is left of it afterwards."""
    started = []

    def start(*arguments, **options):
        started.append(Command(arguments, tmp_path / f"command-{len(started)}", **options))
        return started[-1]

    yield start
    for command in started:
        command.kill()


@pytest.fixture(scope="session")
def public():
    folder = Path(os.environ.get("PUBLIC_DATA", "absent"))
    if not folder.is_dir():
        pytest.skip("PUBLIC_DATA names no folder")
    return folder
