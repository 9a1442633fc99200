"""Limits on size. Each is checked before the work or the memory that it guards is spent."""

from .location import ScenarioError

FILE_BYTES = 64 * 2**20
MATRIX_SIDE = 2_000
MATLAB_CHARACTERS = 2**20
AGENTS = 200_000
EDGES = 2_000_000
STATES_IN_ALL = 20_000_000
SCHEDULE_ENTRIES = 10_000
DISTURBANCES_IN_ALL = 2_000_000
DELAY = 1_000_000
MAGNITUDE = 1e50
SECONDS = 1e12


def check_count(count: int, limit: int, what: str) -> None:
    """Refuse more than `limit` of `what`."""
    if count > limit:
        raise ScenarioError(f"{count:,} {what} are too many: the limit is {limit:,}")
