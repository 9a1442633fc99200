"""Compiles a scenario and its design, once, into all that a run needs.

`designing` asks for a scenario's gains and certificate. `compile` turns both into a `RunPlan`, in
which seconds have become steps: the timing, the laws, the `links`, and the courses and moves that
`motion` and `course` work out. The simulator reads that record. The coordinator sends it out as a
manifest, which a recording keeps, so a replay reads the same numbers.

`features` has the one table of what a run may use beyond the paper's protocol. `figures` defines
what a run comes to: its cost, its disagreement and its tracking error.
"""
