"""Choosing the gains.

`initial_gains` picks the given ones, those of Theorem 7 (`riccati_gains`), or those for a directed
graph (`directed_gains`). `refine` goes on from there, down the `gradient` of the sampled cost.
"""
