"""Limits on size. Beyond a MAX_ one input is refused; beyond a QUICK_ one work is optional."""

MAX_DIMENSION = 500
"""States, inputs or measured outputs of one agent."""

MAX_CHANNELS = 2_000
"""Rows or columns of any other matrix of the plant."""

MAX_MAGNITUDE = 1e50
"""Any number in the input. The equations multiply up to six, and that must not overflow."""

MAX_AGENTS = 200_000
MAX_EDGES = 2_000_000
MAX_DELAY = 1_000_000

MAX_SPECTRUM = 20_000
"""Agents for which the full spectrum may be asked for: two dense copies of L take 6.4 GB."""

MAX_LOOP = 2_000
"""States of one sampled mode, 2·states + inputs·delay, for which the sampled cost is computed."""

QUICK_SPECTRUM = 2_000
"""Agents for which the full spectrum is computed unasked."""

QUICK_WORK = 3e8
"""Distinct modes times the cube of one mode's states, up to which a cost is computed unasked."""
