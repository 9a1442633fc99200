"""The pages' commands and code run, and print what the pages show."""

import pytest

from helpers.manual import run_page
from helpers.support import ROOT, free_port


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_tutorial_leads_to_own_plants_on_a_network_and_to_an_own_law(tmp_path):
    ran = run_page(ROOT / "docs/tutorial.md", tmp_path, replace={"1883": str(free_port())})
    for figure in ("carts.png", "gaps.png"):
        assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")
    (network,) = [block for block in ran if "h2sync coordinator" in block.text]
    # The speed at which the drag, v + 0.3 v², takes the 1 N of the steering.
    speed = (-1 + (1 + 4 * 0.3) ** 0.5) / (2 * 0.3)
    rows = [line.split() for line in network.stdout.splitlines()]
    final = [row for row in rows if len(row) == 3 and row[0] in "1234"]
    assert [float(row[2]) for row in final] == pytest.approx([speed] * 4, abs=1e-3)


@pytest.mark.slow
def test_the_page_on_plants_runs(tmp_path):
    assert len(run_page(ROOT / "docs/plants.md", tmp_path)) == 3


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("```sh\nfalse\ntrue\n```", "line 1 ended with 1"),
        ("<!-- exit: 2 -->\n```python\npass\n```", "ended with 0"),
        ("```sh\necho 1 2\n```\n<!-- output -->\n```text\n2…1\n```", "line 4 shows"),
        ("<!-- fiel: a -->\n```sh\ntrue\n```", "no instruction 'fiel'"),
        ("<!-- skip: why -->\n```sh\ntrue\n```", "nothing to run"),
    ],
)
def test_a_page_that_is_wrong_fails(page, message, tmp_path):
    (tmp_path / "page.md").write_text(page, encoding="utf-8")
    with pytest.raises(AssertionError, match=message):
        run_page(tmp_path / "page.md", tmp_path)
