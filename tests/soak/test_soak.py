import pytest
from soak.soak import soak


@pytest.mark.slow
@pytest.mark.timeout(900)
async def test_a_short_soak_ends_with_the_right_numbers(tmp_path, capsys):
    await soak(tmp_path, 20, seed=1)
    printed = capsys.readouterr().out
    assert "equal to simulate" in printed
    assert "replay confirms" in printed
