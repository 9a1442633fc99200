"""The table `[links]`."""

import math
from typing import Any, cast, get_args

from h2sync.common.errors import ScenarioError
from h2sync.common.limits import LAST_STEP
from h2sync.design import Plant
from h2sync.wire.messages.links import MissingRule

from ..notes import warn
from ..settings import LinkSettings
from ..values import choice, for_json, number, table
from ..vectors import named_vector


def build_links(section: object, plant: Plant) -> LinkSettings:
    """What the links lose, and what stands in for it."""
    entries = table(section, "links", ("loss", "burst", "missing", "max_difference"))
    loss = number(entries.get("loss", 0), "links.loss")
    if not 0 <= loss < 1:
        percent = f": for {loss:g}%, write {loss / 100:g}" if 1 < loss < 100 else ""
        raise ScenarioError(
            f"links.loss is {loss:g}, but must be a probability from 0 to below 1{percent}"
        )
    burst = missing = largest = None
    if "burst" in entries:
        burst = _burst(entries["burst"], loss)
        if "loss" not in entries:
            warn("links.burst has no effect without links.loss: give the share that is lost")
    if "missing" in entries:
        rule = choice(entries["missing"], "links.missing", get_args(MissingRule))
        missing = cast(MissingRule, rule)
    if "max_difference" in entries:
        key, value = "links.max_difference", entries["max_difference"]
        largest = tuple(named_vector(value, plant.outputs, key, "output", rest=math.inf).tolist())
        if min(largest) <= 0:
            raise ScenarioError(f"{key} holds {min(largest):g}, but must be above 0")
    return LinkSettings(loss, burst, missing, largest)


def links_table(links: LinkSettings) -> dict[str, Any]:
    """The table that gives these settings. It is empty for the defaults."""
    entries = {
        "loss": links.loss if links.loss or links.burst else None,
        "burst": links.burst,
        "missing": links.missing,
        "max_difference": links.max_difference and list(map(for_json, links.max_difference)),
    }
    return {key: value for key, value in entries.items() if value is not None}


def _burst(value: object, loss: float) -> float:
    burst = number(value, "links.burst")
    if not 1 <= burst <= LAST_STEP:
        raise ScenarioError(
            f"links.burst is {burst:g}, but must be a finite number from 1: it is the mean "
            "number of samples lost in a row"
        )
    # At least one sample arrives between two bursts.
    if loss > burst / (burst + 1) * (1 + 1e-15):
        raise ScenarioError(
            f"links.burst = {burst:g} cannot give links.loss = {loss:g}: such bursts lose at "
            f"most {burst / (burst + 1):.4g} of the samples. Raise burst to "
            f"{math.ceil(loss / (1 - loss) * 100 - 1e-9) / 100:g} or more, or lower loss"
        )
    return burst
