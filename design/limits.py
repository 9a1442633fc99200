"""Limits on work. Beyond a MAX_ one it is refused, and beyond a QUICK_ one it is optional."""

MAX_SPECTRUM = 20_000
"""Agents for which the full spectrum may be asked for: two dense copies of L take 6.4 GB."""

MAX_LOOP = 2_000
"""States of one sampled mode, 2·states + inputs·delay, for which the sampled cost is computed."""

QUICK_SPECTRUM = 2_000
"""Agents for which the full spectrum is computed unasked."""

QUICK_WORK = 3e8
"""Distinct modes times the cube of one mode's states, up to which a cost is computed unasked."""

MAX_DIRECTED_PART = 5_000
"""Agents in one strongly connected part of a directed graph, for its eigenvalues."""

QUICK_DIRECTED_PART = 1_000
"""The same, unasked. A larger part is judged on a region that holds its eigenvalues."""

MAX_WHOLE = 4_000
"""States of a loop that does not split into modes: one-way links, loss or unlike agents."""

MAX_REFINED_WHOLE = 1_500
"""The same, for the hundreds of costs that refinement takes."""

QUICK_WHOLE = 1_200
"""States of a directed graph's loop, up to which its gains are tuned and its costs computed."""

QUICK_TRUE_NETWORK = 1_600
"""States of the loop with loss or unlike agents, up to which it is certified unasked."""

QUICK_LOSS_MARGIN = 1_200
"""The same, for the search for the largest loss."""

MAX_WORK = 3e11
"""For any linear network, the sum of the cubes of the sizes of the matrices that judge it."""

QUICK_NETWORK_WORK = 5e9
"""The same, unasked."""

QUICK_SEARCH = 3e7
"""The same, for a margin whose search takes dozens of such judgements."""

QUICK_RESPONSE = 800
"""States of a loop whose time constant, gain margin and frequency responses come unasked."""

QUICK_MODES = 500
"""The same, in distinct modes."""

MAX_CHAIN = 50_000
"""States of a sparse loop that is judged part by part, in the search for the largest delay."""

MAX_PERIOD = 100_000
"""Steps after which the switches, outages and sendings of a certified network repeat."""
