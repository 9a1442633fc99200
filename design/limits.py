"""Limits on work. Beyond a MAX_ one it is refused, and beyond a QUICK_ one it is optional."""

MAX_SPECTRUM = 20_000
"""Agents for which the full spectrum may be asked for: two dense copies of L take 6.4 GB."""

MAX_LOOP = 2_000
"""States of one sampled mode, 2·states + inputs·delay, for which the sampled cost is computed."""

QUICK_SPECTRUM = 2_000
"""Agents for which the full spectrum is computed unasked."""

QUICK_WORK = 3e8
"""Distinct modes times the cube of one mode's states, up to which a cost is computed unasked."""

MAX_ONE_WAY_PART = 5_000
"""Agents in one strongly connected part of a directed graph, for its eigenvalues."""

QUICK_ONE_WAY_PART = 1_000
"""The same, unasked. A larger part is judged on a region that holds its eigenvalues."""
