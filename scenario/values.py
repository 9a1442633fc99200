"""The common checks of values, as a scenario needs them."""

from h2sync.common.errors import ScenarioError
from h2sync.common.values import Checks
from h2sync.wire.messages.topics import check_name

_CHECKS = Checks(ScenarioError)
check_count = _CHECKS.count
choice = _CHECKS.choice
listed = _CHECKS.listed
name_of = _CHECKS.name_of
number = _CHECKS.number
seconds = _CHECKS.seconds
table = _CHECKS.table
whole = _CHECKS.whole


def network_name(value: object) -> str:
    """The name of a network, fit to stand in a topic."""
    return check_name(name_of(value, "network name"), "network name")
