"""Sweeps: one simulation for each combination of some keys' values and each seed.

`grid` lists and checks the combinations, and `columns` works out the figures of each row. `sweep`
cuts them into jobs for the `workers`, and gathers the outcomes into a `table`.
"""
