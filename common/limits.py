"""Limits on users' input. Each is checked before the work or the memory that it guards is spent."""

FILE_BYTES = 64 * 2**20
MATLAB_CHARACTERS = 2**20

DIMENSION = 500
"""States, inputs or measured outputs of one agent."""

MATRIX_SIDE = 2_000
"""Rows or columns of any other dense matrix."""

MAGNITUDE = 1e50
"""Any number in the input. The equations multiply up to six, and that must not overflow."""

AGENTS = 200_000
EDGES = 2_000_000
STATES_IN_ALL = 20_000_000
SCHEDULE_ENTRIES = 10_000
DISTURBANCES_IN_ALL = 2_000_000
DELAY = 1_000_000
SECONDS = 1e12

LAST_STEP = 2**62
"""No step number is larger, so that sums of two still fit a message."""

AGENTS_ON_A_BROKER = 50_000
"""Agents that a coordinator or a monitor keeps track of."""

SIGNAL = 1e150
"""Any entry of a sample or a measurement: beyond every run's limit, and small enough to square."""
