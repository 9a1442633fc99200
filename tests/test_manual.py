"""The manual's own commands and code work, and its links lead somewhere."""

import re

import pytest

from helpers.manual import run_page, run_shell
from helpers.support import ROOT, free_port, program

PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/commands.md",
        "docs/dashboard.md",
        "docs/recordings.md",
        "docs/lab.md",
        "docs/laws.md",
        "docs/certificate.md",
        "docs/models.md",
        "docs/motion.md",
        "docs/networks.md",
        "docs/worlds.md",
    ],
)
def test_a_page_runs_as_written(page, tmp_path):
    if "mosquitto_pub" in (ROOT / page).read_text():
        program("mosquitto_pub")
    run_page(ROOT / page, tmp_path, replace={"1883": str(free_port())})


@pytest.mark.slow
def test_make_demo_leaves_a_figure_and_says_where(tmp_path):
    recipe = re.search(r"^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
    ran = run_shell(recipe.replace("$(BIN)/", "").replace("\t@", ""), tmp_path)
    assert (tmp_path / "out" / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "out/demo.png" in ran.stdout + ran.stderr


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in anchors, f"{path}#{anchor}"
