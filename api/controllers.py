"""Reading the table of an agent's own controller."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from h2sync.agents.controllers.own import STATIC_GAINS, OwnController
from h2sync.scenario.formats.matrix import matrix


def read_own_controller(table: Mapping[str, Any], folder: Path) -> OwnController:
    """The controller that a table describes, whose gains may be written as in `[plant]`."""
    if isinstance(use := table.get("use"), str) and use == "static":
        table = {k: matrix(v, k) if k in STATIC_GAINS else v for k, v in table.items()}
    return OwnController.from_table(table, folder)
