"""The functions that MATLAB spelling may call. Each pays for its result before it is made."""

from collections.abc import Callable

import numpy as np

from h2sync.common.arrays import Array
from h2sync.common.errors import ScenarioError
from h2sync.common.limits import MATRIX_SIDE

from ..values import check_count

_SHAPED: dict[str, Callable[[int, int], Array]] = {
    "eye": np.eye,
    "zeros": lambda rows, columns: np.zeros((rows, columns)),
    "ones": lambda rows, columns: np.ones((rows, columns)),
}
_BY_ENTRY = {"sqrt": np.sqrt, "exp": np.exp, "sin": np.sin, "cos": np.cos, "tan": np.tan}
# The least and the most arguments of each.
_ARGUMENTS = {
    **dict.fromkeys((*_SHAPED, "diag"), (1, 2)),
    **{"kron": (2, 2), "blkdiag": (1, 100), "repmat": (2, 3)},
    **dict.fromkeys(_BY_ENTRY, (1, 1)),
}
FUNCTIONS = tuple(_ARGUMENTS)


class Budget:
    """The entries that one text may compute, so that a short text cannot ask for much."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, entries: int) -> None:
        """Count these entries, and refuse if they are too many."""
        self._spent += entries
        check_count(self._spent, 4 * MATRIX_SIDE**2, "entries computed")


def call(name: str, values: list[Array], budget: Budget) -> Array:
    """What MATLAB gives for one of `FUNCTIONS`."""
    least, most = _ARGUMENTS[name]
    if not least <= len(values) <= most:
        wanted = str(least) if least == most else f"{least} to {most}"
        raise ScenarioError(f"{name} has {len(values)} arguments, but takes {wanted}")
    first = values[0]
    if name in _BY_ENTRY:
        budget.spend(first.size)
        return np.asarray(_BY_ENTRY[name](first))
    if name in _SHAPED:
        rows, columns = _sides(name, values)
        budget.spend(rows * columns)
        return _SHAPED[name](rows, columns)
    if name == "diag":
        return _diagonal(values, budget)
    if name == "blkdiag":
        from scipy.linalg import block_diag

        budget.spend(sum(len(block) for block in values) * sum(block.shape[1] for block in values))
        return np.asarray(block_diag(*values), dtype=float)
    if name == "repmat":
        rows, columns = _sides(name, values[1:])
        budget.spend(rows * columns * first.size)
        return np.tile(first, (rows, columns))
    budget.spend(first.size * values[1].size)
    return np.asarray(np.kron(first, values[1]), dtype=float)


def _sides(name: str, values: list[Array]) -> tuple[int, int]:
    if any(value.size != 1 or not _is_whole(value.item(), 1) for value in values):
        raise ScenarioError(f"{name} takes whole numbers from 1 to {MATRIX_SIDE:,}")
    return int(values[0].item()), int(values[-1].item())


def _diagonal(values: list[Array], budget: Budget) -> Array:
    entries, shift = values[0], values[1] if values[1:] else np.zeros(1)
    if 1 not in entries.shape or shift.size != 1 or not _is_whole(abs(shift.item()), 0):
        raise ScenarioError("diag takes one row of numbers, as in diag([1 2]) or diag([1 2], -1)")
    budget.spend((entries.size + abs(int(shift.item()))) ** 2)
    return np.diag(entries.ravel(), int(shift.item()))


def _is_whole(value: float, least: int) -> bool:
    return least <= value <= MATRIX_SIDE and value.is_integer()
